"""devilstick play."""

from __future__ import annotations

from gym_devilstick.cli import options, parsing
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.play.match import Match
from gym_devilstick.policies.resolve import make_runners, resolve_policies
from gym_devilstick.registration import PROPELLER
from gym_devilstick.rendering.video import check_display
from gym_devilstick.utils.escaping import printable


def play(
    policy: options.Policy = "ekf-mpc",
    start: options.Start = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Strike the stick by hand, beside a policy that can advise you or take over."""
    factory = EnvFactory(env, parsing.parse_assignments(settings))
    state = None if start is None else parsing.parse_numbers("--start", start)
    ((label, _),) = resolve_policies(policy, factory, seed).items()
    check_display("play needs one. To watch a policy without it, use devilstick rollout --video FILE.mp4.")
    from gym_devilstick.play.screen import Screen

    screen = Screen(
        lambda seed: Match(make_runners({label: policy}, factory, seed)[label], seed, state), seed, printable(label)
    )
    screen.run()
    match = screen.match
    helped = f"; {match.helped} of them by the policy" * bool(match.helped)
    print(f"you: {match.played.summary()}{helped}\n{printable(label)}: {match.rival.summary()}")
