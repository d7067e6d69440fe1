"""`devilstick play`: a person chooses the impulses of an episode, and competes with a policy."""

from __future__ import annotations

from gym_devilstick.cli import options, parsing
from gym_devilstick.cli.play.match import Match
from gym_devilstick.evaluation.comparison import choose_env, resolve_policies
from gym_devilstick.rendering.video import check_display
from gym_devilstick.utils.escaping import printable


def play(
    policy: options.Policy = "ekf-mpc",
    start: options.Start = None,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Hit the stick by hand, beside a policy that can advise you or take over.

    The goal is to keep the stick on the target orbit: on the circle, and spinning at the target speed ω. Each hit
    earns up to 1. You choose the impulse I (how hard you hit) and the offset r (how far from the stick's centre).

    For a first game, start near the orbit: --set start_spread=0.1 --set max_episode_steps=24

    On routine and freestyle, the number keys command the first nine patterns. Press A to let the policy juggle them.
    """
    setup = choose_env(policy, env, parsing.parse_assignments(settings))
    state = None if start is None else parsing.parse_numbers("--start", start)
    (label,) = resolve_policies(policy, setup, seed)
    check_display("play needs one. To watch a policy without it, use devilstick rollout --video FILE.mp4.")
    from gym_devilstick.cli.play.screen import Screen

    def make_match(match_seed: int) -> Match:
        runners = resolve_policies({label: policy}, setup, match_seed)
        return Match(runners[label], match_seed, state)

    screen = Screen(make_match, seed, printable(label))
    screen.run()
    match = screen.match
    helped = f"; {match.helped} of them by the policy" if match.helped else ""
    print(f"you: {match.played.summary()}{helped}")
    print(f"{printable(label)}: {match.rival.summary()}")
