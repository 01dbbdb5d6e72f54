"""The format of what the library adds to a checkpoint, and the migrations from earlier formats."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from lightning_bilevel.errors import SetupError

FORMAT_VERSION = 4
"""A change of a solver's state, or of anything else that is saved, needs a new number and a migration."""

Saved = Mapping[str, Any]


def check_format(saved: Saved) -> None:
    version = saved.get("format_version")
    if version is None:
        raise SetupError(
            "The checkpoint holds the state of a plain optimiser, not of a bilevel solver. To start from "
            "its weights, load them with `load_state_dict` and fit without `ckpt_path`."
        )
    if version > FORMAT_VERSION:
        raise SetupError(
            f"The checkpoint has format version {version}, but this release of lightning_bilevel reads "
            f"versions up to {FORMAT_VERSION}. Upgrade lightning_bilevel."
        )


def make_loadable(checkpoint: dict[str, Any]) -> None:
    """A weights-only load refuses NumPy's values and paths, so among the hyperparameters they become plain ones."""
    for key in checkpoint.keys() & {"hyper_parameters", "datamodule_hyper_parameters"}:
        checkpoint[key] = _plain(checkpoint[key])


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def migrate(state: Saved, version: int) -> Saved:
    """A solver's state in today's format. What it leaves out keeps its starting value, and is estimated again.

    The states are known by their fields, so that a user's subclass of a solver is migrated too.
    """
    if version == 1 and isinstance(old := state.get("descent"), Mapping) and "daring" in old:
        noise = {"in_lower": old["noisy"], "in_either": old["noisy"]}
        state = {**state, "descent": _descent_1(old), "noise": noise}
        if "haven" in state:
            state = _adaptive_1(state)
    if version <= 2 and isinstance(old := state.get("descent"), Mapping) and "peak_slope" in old:
        state = {**state, "descent": {name.replace("slope", "norm"): item for name, item in old.items()}}
        if "restraint" in state:
            state = _adaptive_2(state)
    if version <= 3 and isinstance(old := state.get("descent"), Mapping) and "next_measurement" in old:
        state = {**state, "descent": _descent_3(old)}
    if version <= 3 and isinstance(old := state.get("coordinates"), Mapping) and "crowding" in old:
        state = {**state, "coordinates": {name.replace("crowding", "x_per_sample"): item for name, item in old.items()}}
    return state


def _descent_1(old: Saved) -> Saved:
    kept = (
        "count",
        "momentum",
        "slope",
        "recent_slope",
        "peak_slope",
        "radius",
        "stride",
        "trust",
        "failures",
        "retreats",
    )
    power = {"vector": "probe", "norm": "curvature"}
    return {
        **{name: old[name] for name in kept},
        "curvature": {new: old[name] for new, name in power.items()},
        "next_measurement": old["count"],
        "range_test": old["daring"],
        "last": [] if old["last_x"] is None else [old["last_x"], old["last_y"]],
    }


def _descent_3(old: Saved) -> Saved:
    """Under noise, the race for Adam's rate begins at the saved y."""
    kept = {name: item for name, item in old.items() if name not in ("count", "next_measurement", "range_test")}
    schedule = {"count": old["count"], "wait": max(old["next_measurement"] - old["count"], 0)}
    return {**kept, "curvature": {name: old["curvature"][name] for name in ("vector", "norm")} | schedule}


def _adaptive_1(old: Saved) -> Saved:
    state = {name: item for name, item in old.items() if name not in ("upper", "gate", "polish", "polishing", "haven")}
    multiplier = {
        name: old["multiplier"][name] for name in ("value", "momentum", "damping", "curvature", "peak_gradient")
    }
    if old["polishing"]:  # Both momenta date from before that stay in TMG.
        multiplier.update(value=old["polish"]["lagrangian"]["multiplier"], momentum={})
        state["descent"] = {**old["descent"], "momentum": {}, "stride": None}
    return {
        **state,
        "multiplier": multiplier,
        "feasibility": {name: old["gate"][name] for name in ("mean_v", "square_slope", "opens_at")},
        "restraint": {"crowding": old["restraint"]["crowding"], "centre": old["upper"]["start"]},
    }


def _adaptive_2(old: Saved) -> Saved:
    """The scale of x, Adam's moments and the matrices of BFGS belong to other coordinates, and start afresh."""
    gone = ("upper", "watchdog", "divergence", "restraint", "exact")
    state = {name: item for name, item in old.items() if name not in gone}
    feasibility, restraint, watchdog = old["feasibility"], old["restraint"], old.get("watchdog", {})
    mean_v, judged = feasibility["mean_v"], bool(watchdog.get("point"))
    state["feasibility"] = {
        "value": old["descent"]["norm"] if mean_v is None else float(mean_v.norm()),
        "mean_v": mean_v,
        "mean_square": feasibility["square_slope"],
        "opens_at": feasibility["opens_at"],
    }
    state["coordinates"] = {
        "crowding": restraint["crowding"],
        "centre": restraint["centre"] if restraint["crowding"] else None,
    }
    state["warm_up"] = {"trained": judged or old["upper_optimizer"] is not None}
    if watchdog.get("start"):
        state["watchdog"] = {
            **{name: watchdog[name] for name in ("start", "level", "window", "returns")},
            "first_loss": watchdog["first"],
            "first_size": old["divergence"]["size"],
            "kept": watchdog["point"],
        }
    # Both loops go on as in the middle of a run: with a whole round, and with steps as short as Adam's were.
    state["double_loop"] = {"moved_at": old["steps"], "wants_hypergradient": False}
    state["newton_loop"] = {"rounds": old["steps"], "rprop": {"lengths": torch.tensor(0.03)}}
    if "rprop" in (upper := old.get("upper", {})):
        state["double_loop"] |= {"rprop": {"lengths": upper["rprop"]["radii"]}, "least": watchdog["least"]}
    elif "caution" in upper:
        state["single_loop"] = {"caution": upper["caution"]}
    return state
