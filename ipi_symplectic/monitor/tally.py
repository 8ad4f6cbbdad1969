"""What the checks remember from step to step. In i-PI, all of it goes into RESTART."""

from dataclasses import dataclass, field
from typing import Any


def described(default: object, text: str, **more: object) -> Any:
    """Return a field with the words that i-PI's help shows for it."""
    return field(default=default, metadata={"help": text, **more})


#: The running values that say nothing of another model, and start again after a mend.
OF_ONE_MODEL = (
    "novelty",
    "atom_novelty",
    "lasting",
    "novel_audit",
    "novel_wait",
    "audited_novelty",
)


@dataclass
class Tally:
    """Counts and running means. Errors are shares of the mass-weighted Δp; 0 is "not yet known"."""

    failures: int = described(0, "The steps that failed, so far.")
    fallbacks: int = described(0, "The steps taken with the true potential, so far.")

    audits: int = described(0, "The audits made, so far.")
    poor_audits: int = described(0, "The audits whose error was above the limit.")
    error: float = described(0.0, "The mass-weighted momentum error of the last audit.")
    worst_error: float = described(0.0, "The largest error of an audit.")
    error_limit: float = described(0.0, "The error of an audit above which the log warns.")
    substeps: int = described(0, "The short steps that the next audit tries first.")

    novelty: float = described(0.0, "The model's recent gap, over its gap in training.")
    novel_steps: int = described(0, "The steps in which the novelty was high.")
    gaps: int = described(0, "The steps in which the gap was measured.")
    first_gap: float = described(0.0, "The model's gap at the start of the run.")
    atom_novelty: float = described(0.0, "The lasting novelty of the few strangest atoms.")
    lasting: int = described(0, "The model's steps for which the novelty has lasted.")
    novel_audit: int = described(0, "The step from which a high novelty is audited again.")
    novel_wait: int = described(0, "The steps from the last such audit to that one.")
    audited_novelty: float = described(0.0, "The highest novelty that was audited.")

    temperature: float = described(0.0, "The kinetic temperature after the last step, in K.")
    mean_temperature: float = described(0.0, "The running mean of that temperature.")
    given_temperature: float = described(0.0, "The highest temperature that the run was given.")
    volume: float = described(0.0, "The volume per atom after the last step, in cubic angstrom.")
    given_volume: float = described(0.0, "The volume per atom that the run was given.")
