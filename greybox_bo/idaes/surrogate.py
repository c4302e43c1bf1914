"""Our GP as a surrogate for IDAES's `SurrogateBlock`."""

import copy
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core.surrogate.base.surrogate_base import SurrogateBase
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from greybox_bo.gp import algebra
from greybox_bo.gp.embedding import Embedding
from greybox_bo.gp.kernels import SMOOTHNESS
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.process import GaussianProcess, check_input_order, mean_and_variance
from greybox_bo.gp.transforms import KINDS, Scaling, Transform
from greybox_bo.nlp.differences import Bounds
from greybox_bo.nlp.maps import Jet, MapGreyBox
from greybox_bo.nlp.types import Block, Expression, Var

_FORMAT, _VERSION = "greybox-bo GP surrogate", 1
_FORMULATIONS = ("algebra", "grey box")


class GaussianProcessSurrogate(SurrogateBase):
    """A surrogate model for IDAES's `SurrogateBlock`, with a Gaussian process for each output.

    Args:
        gps: a fitted `GaussianProcess` for each output label, all with the same inputs.
        input_labels: the names of those inputs, in the order of the GPs' columns.
        input_bounds: (lower, upper) by input label, which `build_model` puts on the inputs.

    Raises:
        ValueError: if a GP is not fitted, or the labels or bounds do not fit its inputs.
    """

    def __init__(
        self,
        gps: Mapping[str, GaussianProcess],
        input_labels: Sequence[str],
        input_bounds: Mapping[str, Bounds] | None = None,
    ) -> None:
        labels = _labels(input_labels)
        if not isinstance(gps, Mapping) or not gps:
            raise ValueError("gps must be a dict with a GaussianProcess for each output label.")
        for label, gp in gps.items():
            if not isinstance(gp, GaussianProcess) or not hasattr(gp, "posterior_"):
                raise ValueError(
                    f"output '{label}' has no fitted GaussianProcess. Call its fit(), or convert "
                    "a scikit-learn regressor with GaussianProcess.from_sklearn()."
                )
            if len(gp.scaling_.span) != len(labels):
                raise ValueError(
                    f"the GP of '{label}' has {len(gp.scaling_.span)} inputs, but the labels are "
                    f"{labels}. Give one label for each."
                )
            check_input_order(gp, labels)
        super().__init__(labels, list(gps), _bounds(input_bounds, labels))
        self._gps = {label: copy.copy(gp) for label, gp in gps.items()}  # safe from a refit

    @classmethod
    def train(
        cls,
        data: pd.DataFrame,
        input_labels: Sequence[str],
        output_labels: Sequence[str],
        input_bounds: Mapping[str, Bounds] | None = None,
        **settings: Any,
    ) -> "GaussianProcessSurrogate":
        """Fit a surrogate to a table of data.

        Args:
            data: a row for each sample.
            input_labels: the columns that are inputs.
            output_labels: the columns that are outputs. Each gets a GP.
            input_bounds: (lower, upper) by input label. By default, the range of the data.
            **settings: options for each `GaussianProcess`, such as `noise`.

        Returns:
            The fitted surrogate.

        Raises:
            ValueError: if a column is missing, a value is not finite, or a bound is invalid.
        """
        inputs, outputs = _labels(input_labels), _labels(output_labels)
        x, y = _columns(data, inputs), _columns(data, outputs)
        given = _bounds(input_bounds, inputs) or {}
        box = [given.get(label, (None, None)) for label in inputs]
        gps = {
            label: GaussianProcess(input_bounds=box, **settings).fit(x, column)
            for label, column in zip(outputs, y.T, strict=True)
        }
        ranges = {label: (c.min(), c.max()) for label, c in zip(inputs, x.T, strict=True)}
        return cls(gps, inputs, ranges | given)

    def evaluate_surrogate(self, dataframe: pd.DataFrame) -> pd.DataFrame:
        """Predict the outputs.

        Args:
            dataframe: a row for each point, and a column for each input label.

        Returns:
            A column for each output, with the index of `dataframe`.

        Raises:
            ValueError: if a column is missing.
        """
        x = _columns(dataframe, self.input_labels())
        means = {label: mean_and_variance(gp, x)[0] for label, gp in self._gps.items()}
        return pd.DataFrame(means, index=dataframe.index)

    def evaluate_variance(self, dataframe: pd.DataFrame) -> pd.DataFrame:
        """Give the variances of the predictions, noise excluded.

        Args:
            dataframe: a row for each point, and a column for each input label.

        Returns:
            A column for each output, with the index of `dataframe`.

        Raises:
            ValueError: if a column is missing.
        """
        x = _columns(dataframe, self.input_labels())
        variances = {k: mean_and_variance(gp, x)[1] for k, gp in self._gps.items()}
        return pd.DataFrame(variances, index=dataframe.index)

    def populate_block(
        self, block: Block, additional_options: dict[str, Any] | None = None
    ) -> None:
        """Add the GPs' equations to a block. `SurrogateBlock.build_model` calls this for you.

        Args:
            block: the `SurrogateBlock`. It gets the constraints `prediction[label]` and the
                expressions `variance[label]`.
            additional_options: the further keywords of `build_model`. `formulation` is "algebra",
                the default, which any solver takes; or "grey box".

        Raises:
            ValueError: if the formulation is unknown.
        """
        formulation = (additional_options or {}).pop("formulation", "algebra")
        if formulation not in _FORMULATIONS:
            raise ValueError(f"formulation={formulation!r} is unknown. Use one of {_FORMULATIONS}.")
        inputs, outputs = list(block.input_vars_as_dict().values()), block.output_vars_as_dict()
        first = next(iter(self._gps.values()))
        centre = first.scaling_.inverse(first.posterior_.inputs.mean(axis=0))
        for variable, value in zip(inputs, centre, strict=True):
            _start(block, variable, value)
        point = np.array([[variable.value for variable in inputs]], dtype=float)

        block.gp = pyo.Block(list(outputs))
        block.prediction = pyo.Constraint(list(outputs))
        block.variance = pyo.Expression(list(outputs))
        for label, gp in self._gps.items():
            part, output = block.gp[label], outputs[label]
            embedding = Embedding(part, gp, formulation)
            part.feature = pyo.Expression(range(len(inputs)))
            for j, variable in enumerate(inputs):
                part.feature[j] = embedding.feature(j, variable / _unit(variable))
            # Under a logarithm, a variable that still holds zero gives no start.
            start = np.where(gp.scaling_.logged & (point <= 0), centre, point)
            if formulation == "algebra":
                mean, variance = algebra.moments(part, gp.posterior_, list(part.feature.values()))
            else:
                mean, variance = _grey_box(part, gp.posterior_, gp.scaling_(start)[0])
            block.prediction[label] = output == embedding.output(mean) * _unit(output)
            block.variance[label] = (embedding.output(mean, 1) * _unit(output)) ** 2 * variance
            _start(block, output, mean_and_variance(gp, start)[0, 0])

    def save(self, strm: IO[str]) -> None:
        """Write the surrogate as JSON.

        Args:
            strm: a text file that is open for writing. `save_to_file` takes a path instead.
        """
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            "input_labels": self.input_labels(),
            "input_bounds": self.input_bounds(),
            "outputs": [{"label": label} | _stored(gp) for label, gp in self._gps.items()],
        }
        strm.write(json.dumps(document, default=lambda array: array.tolist(), allow_nan=False))

    @classmethod
    def load(cls, strm: IO[str]) -> "GaussianProcessSurrogate":
        """Read what `save` wrote. Nothing is fitted again, so the predictions are the same.

        Args:
            strm: a text file that is open for reading. `load_from_file` takes a path instead.

        Returns:
            The surrogate.

        Raises:
            ValueError: if the file is damaged, of another kind, or of another format version.
        """
        source = getattr(strm, "name", "the stream")
        try:
            document = json.load(strm)
            if document["format"] != _FORMAT:
                raise ValueError(f"its format is {document['format']!r}")
            if document["version"] == _VERSION:
                gps = {entry["label"]: _restored(entry) for entry in document["outputs"]}
                return cls(gps, document["input_labels"], document["input_bounds"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{source} is damaged or holds no {_FORMAT} ({error!r}). "
                "Load a file written by GaussianProcessSurrogate.save_to_file()."
            ) from None
        raise ValueError(
            f"{source} has version {document['version']} of the format, and this greybox-bo "
            f"reads version {_VERSION}. Upgrade greybox-bo."
        )


def _labels(given: Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _columns(data: pd.DataFrame, labels: list[str]) -> np.ndarray:
    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"expected a DataFrame with {labels}, got {type(data).__name__}.")
    if missing := [label for label in labels if label not in data]:
        raise ValueError(f"the data have no column {missing}. Their columns are {list(data)}.")
    return data[labels].to_numpy(dtype=float)


def _bounds(given: Mapping[str, Bounds] | None, labels: list[str]) -> dict[str, Bounds] | None:
    if given is None:
        return None
    bounds = {}
    for label, pair in given.items():
        if label not in labels:
            raise ValueError(f"input_bounds names '{label}', but the inputs are {labels}.")
        ends = np.array(pair, dtype=float)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise ValueError(f"input_bounds of '{label}' are {pair}. Give finite (lower, upper).")
        bounds[label] = tuple(ends.tolist())
    return bounds


def _unit(variable: Var) -> Expression:
    unit = variable.get_units()
    return 1 if unit is None else unit


def _start(block: Block, variable: Var, value: float) -> None:
    """Set a start near the data, where the GP is not flat, unless the user has set one."""
    if variable.value is None or variable.parent_block() is block:
        variable.set_value(float(value), skip_validation=True)


def _latent_moments(posterior: Posterior, points: np.ndarray, order: int, needed: int = 2) -> Jet:
    return posterior.moments(points, order)


def _grey_box(block: Block, posterior: Posterior, start: np.ndarray) -> list[Var]:
    """The latent mean and variance at `block.feature`, as the outputs of a grey box."""
    names = [f"u{j}" for j in block.feature]
    block.latent = latent = ExternalGreyBoxBlock()
    function = partial(_latent_moments, posterior)
    latent.set_external_model(MapGreyBox(function, names, ["mean", "variance"]))
    block.scaled_input = pyo.Constraint(list(block.feature))
    for j, name in enumerate(names):
        block.scaled_input[j] = latent.inputs[name] == block.feature[j]
        latent.inputs[name].value = float(start[j])
    for output, value in zip(latent.outputs.values(), function(start[None], 0)[0][0], strict=True):
        output.value = float(value)
    return list(latent.outputs.values())


def _stored(gp: GaussianProcess) -> dict[str, object]:
    return {
        "posterior": asdict(gp.posterior_) | {"nu": str(gp.posterior_.nu)},  # JSON has no infinity
        "scaling": asdict(gp.scaling_),
        "transform": asdict(gp.transform_),
    }


def _restored(entry: Mapping[str, Any]) -> GaussianProcess:
    def numeric(fields: Mapping[str, Any]) -> dict[str, Any]:
        values = {name: np.array(value, dtype=float)[()] for name, value in dict(fields).items()}
        if not all(np.isfinite(value).all() for name, value in values.items() if name != "nu"):
            raise ValueError(f"the GP of '{entry['label']}' lacks a number")
        return values

    posterior, transform = Posterior(**numeric(entry["posterior"])), Transform(**entry["transform"])
    scaling = numeric(entry["scaling"])
    count, width = posterior.inputs.shape
    if not (
        posterior.targets.shape == posterior.noise.shape == (count,)
        and all(part.shape == (width,) for part in (posterior.lengths, *scaling.values()))
        and posterior.nu in SMOOTHNESS
        and posterior.signal > 0
        and transform.kind in KINDS
        and math.isfinite(transform.output(0.0))
    ):
        raise ValueError(f"the GP of '{entry['label']}' is inconsistent")
    gp = GaussianProcess(nu=posterior.nu, transform=transform.kind)
    gp.posterior_, gp.transform_ = posterior, transform
    gp.scaling_ = Scaling(**scaling | {"logged": scaling["logged"].astype(bool)})
    return gp
