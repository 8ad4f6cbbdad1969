"""Training a built-in model: first S³, then the direct model that guesses its solutions."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import Dataset, read_dataset
from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.backends import compile_mode
from ipi_symplectic.models.builtin.compiled import Kernel
from ipi_symplectic.models.builtin.model import BuiltinModel
from ipi_symplectic.models.builtin.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile, read_model, write_model
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.training import calibration, verdict
from ipi_symplectic.training.descent import Checkpoint, Stage, descend
from ipi_symplectic.training.distributed import ProcessGroup, join_process_group
from ipi_symplectic.training.losses import ActionLoss, GuessLoss
from ipi_symplectic.training.pairs import Batch, Pairs

DEFAULT_STEPS = 3000
#: The direct model gets this share of S³'s steps, more in a short run, and this of a time limit.
_GUESS_STEPS, _GUESS_TIME = 0.2, 0.25
#: The springs reach this share of the cut-off, which is the first shell of a dense system.
_SPRING_SHARE = 0.72
_WIDTH = 64
#: A run with at least this many steps or seconds repays compiling.
_LONG_STEPS, _LONG_SECONDS = 8000, 600


@dataclass(frozen=True)
class TrainingOptions:
    """The settings of ``train``; ``None`` asks for the default.

    :param timestep: in fs, if not the one that the data was made for.
    :param time_limit: in seconds.
    :param weight_decay: keeps S³ smooth. Without it the errors are lower, but the drift higher.
    :param drift_weight: of the errors that heat a run; see :func:`losses.fast_work`.
    :param validation: the share of the trajectories that is held out.
    :param spacing: of the radial functions in log r; without it, ``radial`` of them span the data.
    :param start: a built-in model to fine-tune.
    """

    timestep: float | None = None
    steps: int | None = None
    time_limit: float | None = None
    loss: str = "mae"
    learning_rate: float | None = None
    weight_decay: float = 0.15
    virial_weight: float = 1.0
    drift_weight: float = 0.0
    batch_atoms: int = 200
    validation: float = 0.1
    cutoff: float | None = None
    radial: int | None = None
    spacing: float | None = None
    width: int | None = None
    layers: int | None = None
    corrector: str | None = None
    start: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("timestep", "time_limit", "learning_rate", "cutoff", "spacing"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above zero, got {value}")
        if not 0 < self.validation <= 0.5:
            raise InputError(f"--validation must be above 0 and at most 0.5, got {self.validation}")
        for name, most in {"weight_decay": 10, "virial_weight": 1000, "drift_weight": 1000}.items():
            if not 0 <= (value := getattr(self, name)) <= most:
                raise InputError(f"--{name.replace('_', '-')} must be 0 to {most}, got {value}")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, got {self.seed}")
        shape = ("cutoff", "radial", "spacing", "width", "layers", "corrector")
        given = [f"--{name}" for name in shape if getattr(self, name) is not None]
        if self.start is not None and given:
            raise InputError(f"--from keeps that model's shape; drop {' and '.join(given)}")


def train(
    folders: Sequence[Path],
    output: Path,
    options: TrainingOptions,
    device: str = "auto",
    compile: str = "auto",
) -> bool:
    """Fit a model, write it to ``output``, and return whether it is fit to run."""
    started = time.monotonic()
    if output.is_dir():
        raise InputError(f"{output} is a folder; name a file, such as model.safetensors")
    datasets = [read_dataset(folder) for folder in folders]
    timestep = options.timestep or _common_timestep(datasets)
    trajectories = [trajectory for dataset in datasets for trajectory in dataset.trajectories]
    masses = selection.element_masses(trajectories)
    kept, held = selection.split(trajectories, options.validation, timestep, options.seed)

    torch.manual_seed(options.seed)
    networks = None if options.start is None else _networks_of(options.start, masses)
    if networks is None:
        cutoff = options.cutoff or calibration.default_cutoff(kept)
    else:
        cutoff = networks.architecture.cutoff
    pairs, held_pairs = (Pairs(part, timestep, tuple(masses), cutoff) for part in (kept, held))
    if options.drift_weight and all(len(pairs.triple(k)) == 1 for k in range(len(pairs))):
        raise InputError(
            "--drift-weight needs trajectories of two steps or more, with at least three frames "
            "a step; generate such data, or drop it"
        )
    closest = calibration.closest_approaches(pairs)
    if not closest.min() < cutoff:
        raise InputError(f"no two atoms are within the cut-off of {cutoff:g} Å; raise --cutoff")
    info = calibration.describe(output.stem, pairs, masses, closest)
    if options.virial_weight == 0:
        info = dataclasses.replace(info, has_impulse=False)
    if networks is None:
        radial, inner = calibration.radial_functions(
            cutoff, closest, options.radial, options.spacing
        )
        shape = (cutoff, round(_SPRING_SHARE * cutoff, 2), radial, options.width or _WIDTH)
        kinds = (options.layers or 1, options.corrector or "gated")
        networks = Networks(len(masses), Architecture(*shape, *kinds))
        calibration.calibrate(networks, pairs, inner)

    with join_process_group(device) as group:
        group.say(
            f"{len(pairs)} pairs of {timestep:g} fs in {len(kept)} trajectories, {len(held)} more "
            f"held out; cut-off {cutoff:g} Å; {group.size} process(es) on {group.device.type}"
        )
        request = dataclasses.asdict(options) | {"data": [len(pairs), repr(info)]}
        path = output.with_name(f"{output.name}.checkpoint")
        checkpoint = Checkpoint(path, request, networks.to(group.device))
        if checkpoint.restore(group.device):
            group.say(f"Resuming from {path}")
        elif group.rank == 0:
            checkpoint.save()  # An output that cannot be written fails now, and not at the end.
        _fit(networks, pairs, options, compile_mode(compile), group, checkpoint)
    if group.rank > 0:
        return True

    errors = verdict.validation_errors(networks.requires_grad_(False), held_pairs, group.device)
    model = BuiltinModel(ModelFile(networks, info, {}), group.device, None, "off")
    run = verdict.roll_out(model, max(held, key=lambda t: t.temperatures().mean()))
    objections = verdict.objections(errors, run)
    account = {
        "calculators": sorted({str(dataset.origin.get("calculator")) for dataset in datasets}),
        "pairs": len(pairs),
        "steps": {name: stage["steps"] for name, stage in checkpoint.stages.items()},
        "errors": dataclasses.asdict(errors),
        "objections": objections,
    }
    write_model(output, ModelFile(networks, info, account))
    path.unlink(missing_ok=True)
    print(verdict.summary(errors, run))
    print(f"Wrote {output} after {time.monotonic() - started:.0f} s.")
    if objections:
        print(
            f"The model is NOT fit to run: {'; '.join(objections)}. Train for longer, generate "
            "more data, or use a shorter time step."
        )
    else:
        print("The model is fit to run.")
    return not objections


def _common_timestep(datasets: Sequence[Dataset]) -> float:
    steps = sorted({dataset.timestep for dataset in datasets})
    if len(steps) > 1:
        raise InputError(f"the data sets were made for steps of {steps} fs; choose with --timestep")
    return steps[0]


def _networks_of(source: str, masses: dict[int, float]) -> Networks:
    path = builtin_path(source)
    if path is None:
        raise ModelError(f"--from must be a built-in model file or name, got {source}")
    start = read_model(path)
    if start.info.numbers != tuple(masses):
        names = [" ".join(chemical_symbols[z] for z in zs) for zs in (start.info.numbers, masses)]
        raise ModelError(
            f"{source} knows {names[0]}, but the data holds {names[1]}; fine-tuning needs "
            "the same elements, so drop --from"
        )
    return start.networks.float().requires_grad_()


def _fit(
    networks: Networks,
    pairs: Pairs,
    options: TrainingOptions,
    mode: str,
    group: ProcessGroup,
    checkpoint: Checkpoint,
) -> None:
    seconds = options.time_limit or math.inf
    steps = options.steps or (math.inf if options.time_limit else DEFAULT_STEPS)
    rate = options.learning_rate or (0.003 if options.start else 0.01)

    def batch(stage: int, step: int) -> Batch:
        # Seeding every step makes a resumed run draw what an unbroken one would have.
        rng = np.random.default_rng([options.seed, group.rank, stage, step])
        triples = stage == 0 and options.drift_weight > 0
        return pairs.batch(pairs.draw(rng, options.batch_atoms, triples), group.device)

    patience = 0 if steps >= _LONG_STEPS and seconds >= _LONG_SECONDS else math.inf
    loss = Kernel(ActionLoss(networks.action), ActionLoss.AXES, mode, patience, gradients=True)
    power = {"mae": 1.0, "mse": 2.0}[options.loss]
    settings = torch.tensor(
        [power, options.virial_weight, options.drift_weight], device=group.device
    )
    parameters: list[Tensor] = list(networks.action.parameters())
    descend(
        Stage(
            *("S³", parameters, lambda step: loss(*batch(0, step), settings)),
            *(rate, steps, (1 - _GUESS_TIME) * seconds, options.weight_decay),
        ),
        group,
        checkpoint,
    )

    networks.action.requires_grad_(False)
    guess_loss, generator = GuessLoss(networks, mode), torch.Generator()
    parameters = [*networks.predictor.parameters(), *networks.corrector.parameters()]

    def guess_gradients(step: int) -> list[Tensor]:
        value = guess_loss(batch(1, step), generator.manual_seed(step * group.size + group.rank))
        return [value.detach(), *torch.autograd.grad(value, parameters)]

    budget = (max(1, _GUESS_STEPS * steps, min(0.4 * steps, 800)), _GUESS_TIME * seconds)
    descend(Stage("direct", parameters, guess_gradients, 2 * rate, *budget), group, checkpoint)
