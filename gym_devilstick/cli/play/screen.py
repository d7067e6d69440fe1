"""The window of `devilstick play`: it draws the frames, and handles the mouse and the keyboard."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gym_devilstick.cli.play.match import Match
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import OMEGA
from gym_devilstick.rendering.canvas import Canvas, Colour, Frame, Palette, blend, pygame, shorten
from gym_devilstick.rendering.scene import Preview, Scene
from gym_devilstick.rendering.window import Window
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.validation import Array

WIDTH = 512
HEIGHT = 576
INSTRUCTIONS_HEIGHT = 84
ADVICE = (217, 119, 6)
"""The colour of the policy's choice and score."""
_BEST_REWARD = (12, 44, 110)

# The pad is a square. I grows from its bottom to its top, and r from its left to its right.
PAD_LEFT = 150
PAD_TOP = 128
PAD_SIZE = 280
_PAD_BOTTOM = PAD_TOP + PAD_SIZE
_PAD_CENTRE_X = PAD_LEFT + PAD_SIZE / 2

_INSTRUCTIONS = (
    ("Goal", "Hit the stick so that it reaches the blue target with the target spin ω. Each hit earns up to 1."),
    ("Impulse I", "How hard you hit, at a right angle to the stick. It changes the path of the flight."),
    ("Offset r", "How far from the centre you hit. Toward the orange head (r > 0), {}."),
)
# By the sign of the impulses. It is 0 if they can have either.
_EFFECT_OF_OFFSET = {1: "the spin gets faster", -1: "the spin gets slower", 0: "I > 0 raises ω, and I < 0 lowers it"}
_KEYS = (
    ("mouse, or arrows", "choose I and r (Shift: finely)"),
    ("click, or Space", "hit"),
    ("H,  A", "show the policy's choice,  let it take over"),
    ("R,  N,  Esc", "again,  a new episode,  quit"),
)


def choice_at(x: float, y: float) -> Array | None:
    """Return the choice at a pixel of the panel, or None if the pixel is not on the pad."""
    impulse = 1 - 2 * (y - PAD_TOP) / PAD_SIZE
    offset = 2 * (x - PAD_LEFT) / PAD_SIZE - 1
    if max(abs(impulse), abs(offset)) > 1:
        return None
    return np.array([impulse, offset])


def draw_instructions(match: Match) -> Frame:
    """Return the strip across the top of the window, which states the goal and what I and r mean."""
    frame = np.empty((INSTRUCTIONS_HEIGHT, 2 * WIDTH, 3), np.uint8)
    canvas = Canvas(frame, extent=1.0)  # It scales all sizes by two, because the strip is twice as wide as a panel.
    canvas.fill_rectangle(0, 0, WIDTH, INSTRUCTIONS_HEIGHT / 2, Palette.DARK)
    spin_change = _EFFECT_OF_OFFSET[int(np.sign(match.task.input_centre[0]))]
    for line, (term, explanation) in enumerate(_INSTRUCTIONS):
        y = 5 + 12 * line
        canvas.draw_text(term, 48, y, Palette.HEAD, 8, align=1)
        canvas.draw_text(explanation.format(spin_change), 56, y, Palette.BACKGROUND, 8, align=0)
    return frame


def draw_reward_map(match: Match) -> Frame:
    """Return the pad's background: blue for the reward that each choice would earn, or red if it drops the stick."""
    pixel_centres = (np.arange(PAD_SIZE) + 0.5) * 2 / PAD_SIZE - 1
    outcomes = match.predict_outcome(stack(-pixel_centres[:, None], pixel_centres))
    reward_colours = Palette.BACKGROUND + np.sqrt(outcomes.reward)[..., None] * np.subtract(
        Palette.TRAIL, Palette.BACKGROUND
    )
    # The reward is flat near its maximum. A darker spot there shows the player where to click.
    share_of_best = outcomes.reward / max(outcomes.reward.max(), 1e-9)
    reward_colours += share_of_best[..., None] ** 6 * (_BEST_REWARD - reward_colours)
    drop_colour = blend(Palette.DROP, Palette.BACKGROUND, 0.22)
    return np.where(outcomes.failure[..., None], drop_colour, reward_colours).astype(np.uint8)


def draw_panel(match: Match, reward_map: Frame | None, policy_name: str, *, hint: bool, autoplay: bool) -> Frame:
    """Return the picture of the panel.

    Args:
        match: The game.
        reward_map: The result of `draw_reward_map`, or None while the player cannot choose.
        policy_name: The label for the policy's score.
        hint: Whether to mark the policy's choice on the pad.
        autoplay: Whether the policy is playing for the player.
    """
    policy_name = shorten(policy_name, 20)
    frame = np.empty((HEIGHT, WIDTH, 3), np.uint8)
    canvas = Canvas(frame, extent=WIDTH / 2)  # With this extent, one unit of a point is one pixel.
    canvas.fill_rectangle(0, 0, WIDTH, HEIGHT, Palette.PANEL)
    _draw_scores(canvas, match, policy_name)
    _draw_empty_pad(canvas, match)
    _draw_keys(canvas)
    _draw_commands(canvas, match)

    status = ""
    if reward_map is not None:
        frame[PAD_TOP:_PAD_BOTTOM, PAD_LEFT : PAD_LEFT + PAD_SIZE] = reward_map
        if hint:
            _draw_marker(canvas, match.advice, ADVICE, 8)
        _draw_marker(canvas, match.choice, Palette.ARROW, 5)
        status = _describe_choice(match)
        canvas.draw_text(_describe_next_spin(match), _PAD_CENTRE_X, PAD_TOP - 22, Palette.GREY, 13)
    elif match.over:
        status = "The episode is over. R plays it again"
    elif autoplay:
        status = f"{policy_name} is playing. A takes it back"
    canvas.draw_text(status, _PAD_CENTRE_X, PAD_TOP - 42, Palette.DARK, 14)
    return frame


def _describe_choice(match: Match) -> str:
    impulse, offset = match.inputs(match.choice)
    reward = match.predict_outcome(match.choice).reward
    return f"I = {impulse:.3f} N·s     r = {1e3 * offset:+.1f} mm     reward {reward:.2f}"


def _describe_next_spin(match: Match) -> str:
    spin = match.predict_outcome(match.choice).state[OMEGA]
    return f"ω after this hit: {spin:.2f} rad/s     its target: {match.target[OMEGA]:.2f}"


def _draw_scores(canvas: Canvas, match: Match, policy_name: str) -> None:
    player_score, policy_score = match.scores()
    player_name = f"you ({match.helped} by the policy)" if match.helped else "you"
    canvas.draw_text(player_name, 140, 14, Palette.ARROW, 15)
    canvas.draw_text(f"{player_score:.2f}", 140, 36, Palette.DARK, 30)
    if match.has_own_commands:
        policy_name = f"{policy_name} (other commands)"
    canvas.draw_text(policy_name, 372, 14, ADVICE, 15)
    canvas.draw_text(f"{policy_score:.2f}", 372, 36, Palette.DARK, 30)


def _draw_empty_pad(canvas: Canvas, match: Match) -> None:
    """Draw the pad's border, its axes and its legend."""
    canvas.fill_rectangle(PAD_LEFT - 1, PAD_TOP - 1, PAD_SIZE + 2, PAD_SIZE + 2, Palette.GREY)
    canvas.fill_rectangle(PAD_LEFT, PAD_TOP, PAD_SIZE, PAD_SIZE, Palette.BACKGROUND)
    min_impulse, min_offset = match.inputs(np.array([-1.0, -1.0]))
    max_impulse, max_offset = match.inputs(np.array([1.0, 1.0]))

    x = PAD_LEFT - 8
    canvas.draw_text(f"{max_impulse:.3g}", x, PAD_TOP, Palette.DARK, 13, align=1)
    canvas.draw_text("impulse I (N·s)", x, PAD_TOP + PAD_SIZE / 2 - 7, Palette.DARK, 13, align=1)
    canvas.draw_text(f"{min_impulse:.3g}", x, _PAD_BOTTOM - 13, Palette.DARK, 13, align=1)

    y = _PAD_BOTTOM + 7
    canvas.draw_text(f"{1e3 * min_offset:.3g}", PAD_LEFT, y, Palette.DARK, 13, align=0)
    canvas.draw_text("offset r (mm)", _PAD_CENTRE_X, y, Palette.DARK, 13)
    canvas.draw_text(f"{1e3 * max_offset:.3g}", PAD_LEFT + PAD_SIZE, y, Palette.DARK, 13, align=1)

    legend = "Click on the darkest blue for the most reward. Red drops the stick."
    canvas.draw_text(legend, _PAD_CENTRE_X - 20, _PAD_BOTTOM + 30, Palette.GREY, 12)


def _draw_marker(canvas: Canvas, choice: Array, colour: Colour, radius: float) -> None:
    """Mark a choice on the pad, with a dot that has a light border."""
    impulse, offset = choice
    x = PAD_LEFT + (offset + 1) * PAD_SIZE / 2
    y = PAD_TOP + (1 - impulse) * PAD_SIZE / 2
    centre = complex(x - WIDTH / 2, WIDTH / 2 - y)
    canvas.draw_dot(centre, Palette.BACKGROUND, radius + 2)
    canvas.draw_dot(centre, colour, radius)


def _draw_keys(canvas: Canvas) -> None:
    for line, (keys, effect) in enumerate(_KEYS):
        y = 474 + 24 * line
        canvas.draw_text(keys, PAD_LEFT + 10, y, Palette.DARK, 13, align=1)
        canvas.draw_text(effect, PAD_LEFT + 26, y, Palette.GREY, 13, align=0)


def _draw_commands(canvas: Canvas, match: Match) -> None:
    """List a routine's patterns with their keys, beside the pad. Mark the present one, and one that is waiting."""
    names = match.offered_commands
    if not names:
        return
    count = len(match.task.command_names)
    heading = "keys: commands" if count == len(names) else f"keys: {len(names)} of {count}"
    # The list must end above the label of the pad's axis.
    top, line_height = (PAD_TOP + 36, 15) if len(names) <= 6 else (PAD_TOP + 12, 13)
    canvas.draw_text(heading, 8, top - 18, Palette.DARK, 12, align=0)
    colours = {match.command: Palette.ARROW, match.requested: ADVICE}
    for index, name in enumerate(names):
        y = top + line_height * index
        canvas.draw_text(f"{index + 1}  {shorten(name, 20)}", 8, y, colours.get(index, Palette.GREY), 12, align=0)


# The direction in which each arrow key moves the choice (I, r), and how far, in normalised units.
_ARROW_KEYS = {pygame.K_UP: (1, 0), pygame.K_DOWN: (-1, 0), pygame.K_RIGHT: (0, 1), pygame.K_LEFT: (0, -1)}
_STEP = 0.02
_FINE_STEP = 0.002


class Screen:
    """Shows the stick on the left and the panel on the right, below the instructions.

    Args:
        make_match: Returns a new match for a seed.
        seed: The seed of the first match.
        policy_name: The label for the policy's score.
    """

    def __init__(self, make_match: Callable[[int], Match], seed: int, policy_name: str) -> None:
        self._make_match = make_match
        self._policy_name = policy_name
        self._hint = False
        self._start_match(seed)
        self._scene = Scene(self.match.played.trajectory, WIDTH)
        self._instructions = draw_instructions(self.match)

    def run(self) -> None:
        """Play until the window is closed."""
        window = Window((2 * WIDTH, INSTRUCTIONS_HEIGHT + HEIGHT), self._handle_event)
        pygame.key.set_repeat(300, 40)
        try:
            window.play(self._frames())
        finally:
            window.close()

    def _start_match(self, seed: int) -> None:
        self.match = self._make_match(seed)
        self._time = 0.0
        self._autoplay = False
        self._reward_map: Frame | None = None

    @property
    def _flying(self) -> bool:
        """Whether the animation of the last flight is still running."""
        return bool(self._time < self.match.played.trajectory.times[-1])

    @property
    def _player_may_choose(self) -> bool:
        return not (self.match.over or self._flying or self._autoplay)

    def _hit(self) -> None:
        self.match.hit(by_policy=self._autoplay)
        self._reward_map = None

    def _handle_event(self, event: pygame.Event) -> None:
        if event.type == pygame.MOUSEMOTION:
            self._handle_mouse(*event.pos, clicked=False)
        elif event.type == pygame.MOUSEBUTTONDOWN and event.button == pygame.BUTTON_LEFT:
            self._handle_mouse(*event.pos, clicked=True)
        elif event.type == pygame.KEYDOWN:
            self._handle_key(event.key, shift=bool(event.mod & pygame.KMOD_SHIFT))

    def _handle_mouse(self, x: float, y: float, *, clicked: bool) -> None:
        choice = choice_at(x - WIDTH, y - INSTRUCTIONS_HEIGHT)
        if choice is None or not self._player_may_choose:
            return
        self.match.choice = choice
        if clicked:
            self._hit()

    def _handle_key(self, key: int, *, shift: bool) -> None:
        if key in _ARROW_KEYS:
            step = _FINE_STEP if shift else _STEP
            self.match.choice = np.clip(self.match.choice + step * np.array(_ARROW_KEYS[key]), -1, 1)
        elif key in (pygame.K_SPACE, pygame.K_RETURN) and self._player_may_choose:
            self._hit()
        elif 0 <= key - pygame.K_1 < len(self.match.offered_commands):
            self.match.give_command(key - pygame.K_1)
        elif key == pygame.K_h:
            self._hint = not self._hint
        elif key == pygame.K_a:
            self._autoplay = not self._autoplay
        elif key == pygame.K_r:
            self._start_match(self.match.seed)
        elif key == pygame.K_n:
            self._start_match(self.match.seed + 1)

    def _frames(self) -> Iterator[Frame]:
        while True:
            self._time += 1 / FPS
            if self._autoplay and not self._flying and not self.match.over:
                self._hit()
            # Time stands still at a crossing, until the next impulse.
            self._time = min(self._time, self.match.played.trajectory.times[-1])
            yield self._draw_frame()

    def _draw_frame(self) -> Frame:
        match = self.match
        preview = None
        reward_map = None
        if self._player_may_choose:
            if self._reward_map is None:
                self._reward_map = draw_reward_map(match)
            reward_map = self._reward_map
            preview = self._preview()
        pose = None if self._flying or match.over else match.state
        title = f"seed {match.seed}"
        left = self._scene.draw(match.played.trajectory, self._time, title=title, pose=pose, preview=preview)
        right = draw_panel(match, reward_map, self._policy_name, hint=self._hint, autoplay=self._autoplay)
        return np.vstack([self._instructions, np.hstack([left, right])])

    def _preview(self) -> Preview:
        flights = {}
        if self._hint:
            flights[ADVICE] = self.match.preview_flight(self.match.advice)
        flights[Palette.ARROW] = self.match.preview_flight(self.match.choice)
        return Preview(self.match.target, flights)
