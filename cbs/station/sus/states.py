"""The states of an agent's session, and every way from one to another."""

from enum import Enum, auto

from cbs.errors import InvariantError


class State(Enum):
    """What the station knows of an agent. Only STEADY and CHANGING may be given power."""

    JOINING = auto()
    """Away, or told to be silent and yet to confirm it. It counts as on until its lease ends."""
    STUCK = auto()
    """It reported a power that it should not have, so its lease is not believed."""
    STEADY = auto()
    """It has confirmed what it was last told."""
    CHANGING = auto()
    """It has a command to confirm, so its power is unknown."""


class Trigger(Enum):
    """What can happen to a session."""

    CONFIRMED = auto()
    """It answered the present command. Until it is STEADY, that command is silence."""
    COMMANDED = auto()
    """It is given another power, or the same one after its signal broke off."""
    LOST = auto()
    """It stopped answering, had a fault, was replaced or dismissed, or our own clock leapt."""
    LEFT_SILENT = auto()
    """Its last report showed silence."""
    STILL_ON = auto()
    """It reported a power that it should not have."""


TRANSITIONS = {
    State.JOINING: {
        Trigger.CONFIRMED: State.STEADY,
        Trigger.LOST: State.JOINING,
        Trigger.LEFT_SILENT: State.JOINING,
        Trigger.STILL_ON: State.STUCK,
    },
    State.STUCK: {
        Trigger.CONFIRMED: State.STEADY,
        Trigger.LOST: State.STUCK,
        Trigger.LEFT_SILENT: State.JOINING,
        Trigger.STILL_ON: State.STUCK,
    },
    State.STEADY: {
        Trigger.COMMANDED: State.CHANGING,
        Trigger.LOST: State.JOINING,
        Trigger.STILL_ON: State.STUCK,
    },
    State.CHANGING: {
        Trigger.CONFIRMED: State.STEADY,
        Trigger.COMMANDED: State.CHANGING,
        Trigger.LOST: State.JOINING,
        Trigger.STILL_ON: State.STUCK,
    },
}


def following(state: State, trigger: Trigger) -> State:
    """Return the next state. A way that the table lacks is a fault of ours."""
    if (next_state := TRANSITIONS[state].get(trigger)) is None:
        raise InvariantError(f"a session that is {state.name} cannot be {trigger.name}")
    return next_state
