"""The sections of a case: each key, its default, and the keys that it excludes."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, model_validator

from femtumor._errors import FemtumorError
from femtumor.case import values
from femtumor.case.expressions import GROWTH_VARIABLES, POSITION, Formula
from femtumor.case.messages import shown, warn
from femtumor.case.values import File, NonNegative, Positive, choice, formula, number, several

MAX_OUTPUTS = 10_000
STARTS = ("density", "pressure", "region", "image")
_AXES = {"interval": 1, "rectangle": 2, "box": 3}
_CELLS = {
    "triangle": ("rectangle", "disc"),
    "quadrilateral": ("rectangle",),
    "tetrahedron": ("box", "ball"),
    "hexahedron": ("box",),
}

Growth = Annotated[Formula, formula(*GROWTH_VARIABLES)]
Mobility = Annotated[Formula, formula(*POSITION, above_zero=True)]
Profile = Annotated[Formula, formula(*POSITION)]
Bounds = Annotated[tuple[tuple[float, float], ...], PlainValidator(values.ranges)]
Groups = Annotated[tuple[str, ...], PlainValidator(several(values.group_name, 10_000))]
Lengths = Annotated[tuple[float, ...], PlainValidator(several(values.positive, 3))]
Point = Annotated[tuple[float, ...], PlainValidator(several(values.finite, 3))]
Labels = Annotated[tuple[int, ...], PlainValidator(several(values.whole, 10_000))]
Times = Annotated[tuple[float, ...], PlainValidator(several(values.non_negative, MAX_OUTPUTS))]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    def _refuse(self, section: str, keys: tuple[str, ...], reason: str) -> None:
        """Refuse those of `keys` that are set, since they would be ignored."""
        for key in keys:
            if (value := getattr(self, key)) != type(self).model_fields[key].default:
                value = value.description if isinstance(value, Formula) else value
                raise FemtumorError(
                    f"{section}.{key} = {shown(value)} has no effect {reason}. Remove it."
                )

    def _one_of(self, section: str, keys: tuple[str, ...], example: str) -> str:
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            names = ", ".join(key for key in keys if key != "dolfinx")
            raise FemtumorError(f"[{section}] needs one of {names}. For example: {example}")
        if len(given) > 1:
            names = " and ".join(f"{section}.{key}" for key in given)
            raise FemtumorError(f"{names} exclude each other. Keep one.")
        return given[0]


def _from_dolfinx(kind: str) -> PlainValidator:
    def check(value: Any) -> Any:
        if not any(
            parent.__name__ == kind and parent.__module__ == "dolfinx.mesh"
            for parent in type(value).__mro__
        ):
            raise ValueError(f"must be a dolfinx.mesh.{kind}, given from Python.")
        return value

    return PlainValidator(check)


class MeshSettings(Section):
    file: File | None = None
    shape: Annotated[str, choice(*_AXES, "disc", "ball")] | None = None
    bounds: Bounds | None = None
    radius: Positive | None = None
    cells: Annotated[str, choice(*_CELLS)] | None = None
    symmetry: Annotated[str, choice("planar", "cylindrical", "spherical")] = "planar"
    size: Positive | None = None
    max_cells: Annotated[int, PlainValidator(values.count)] = 5_000_000
    dolfinx: Annotated[Any, _from_dolfinx("Mesh")] = None
    cell_tags: Annotated[Any, _from_dolfinx("MeshTags")] = None
    facet_tags: Annotated[Any, _from_dolfinx("MeshTags")] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        source = self._one_of("mesh", ("file", "shape", "dolfinx"), 'file = "organ.geo"')
        if source == "dolfinx":
            self._refuse("mesh", ("size",), "on a dolfinx mesh")
        else:
            self._refuse("mesh", ("cell_tags", "facet_tags"), "without mesh.dolfinx")
        if self.shape is None:
            self._refuse("mesh", ("bounds", "radius", "cells"), "without mesh.shape")
        else:
            self._check_shape(self.shape)
        return self

    def _check_shape(self, shape: str) -> None:
        named = f'mesh.shape = "{shape}"'
        if shape in _AXES:
            self._refuse("mesh", ("radius",), f"with {named}, which takes mesh.bounds")
            if len(self.bounds or ()) != _AXES[shape]:
                raise FemtumorError(
                    f"{named} needs mesh.bounds with {_AXES[shape]} [low, high] pair(s), not "
                    f"{len(self.bounds or ())}. For example: bounds = {[[0, 1]] * _AXES[shape]}"
                )
        else:
            self._refuse("mesh", ("bounds",), f"with {named}, which takes mesh.radius")
            if self.radius is None:
                raise FemtumorError(f"{named} needs mesh.radius. For example: radius = 2")
        if self.size is None:
            raise FemtumorError(f"{named} needs mesh.size, the cells' width. For example: 0.05")
        if self.cells and shape not in _CELLS[self.cells]:
            raise FemtumorError(
                f'mesh.cells = "{self.cells}" does not fit {named}. Remove it, or use a '
                f"{' or a '.join(_CELLS[self.cells])}."
            )
        if self.symmetry != "planar" and (shape != "interval" or (self.bounds or ())[0][0] < 0):
            raise FemtumorError(
                f'mesh.symmetry = "{self.symmetry}" needs an interval of radii, none negative. '
                'For example: shape = "interval" and bounds = [[0, 5]]'
            )


class ModelSettings(Section):
    m: Annotated[float, PlainValidator(number(lambda m: m > 1, "greater than 1, or inf"))]
    growth: Growth = Formula("c", "model.growth")
    mobility: Mobility = Formula(1, "model.mobility", POSITION)


class NutrientSettings(Section):
    kind: Annotated[str, choice("in_vitro", "in_vivo", "constant")]
    supply: NonNegative = 1.0
    consumption: Annotated[Formula, formula("rho")] = Formula(
        "rho", "nutrient.consumption", ("rho",)
    )
    exchange: NonNegative = 1.0
    tau: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        unused = {"in_vitro": ("exchange",), "constant": ("consumption", "exchange", "tau")}
        keys, reason = unused.get(self.kind, ()), f'with nutrient.kind = "{self.kind}"'
        self._refuse("nutrient", keys, reason)
        # A default that is spelt out, as in a template, tells of no intent that we would miss.
        if spelt := [f"nutrient.{key}" for key in keys if key in self.model_fields_set]:
            warn(f"No effect {reason}: {', '.join(spelt)}.")
        return self


class SpeciesSettings(Section):
    quiescence: NonNegative = 1.0
    reactivation: NonNegative = 1.0
    death: NonNegative = 1.0
    clearance: NonNegative = 0.0


class InitialSettings(Section):
    density: Profile | None = None
    pressure: Profile | None = None
    region: Groups | None = None
    image: File | None = None
    pixel_size: Lengths | None = None
    origin: Point | None = None
    labels: Labels | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._one_of("initial", STARTS, 'density = "0.9 * (r < 0.5)"') != "image":
            self._refuse("initial", ("pixel_size", "origin", "labels"), "without initial.image")
        return self


class RegionSettings(Section):
    mobility: Mobility | None = None
    growth: Growth | None = None


class BoundarySettings(Section):
    kind: Annotated[str, choice("wall", "open")] = "wall"


class TimeSettings(Section):
    end: Positive
    step: Positive | None = None
    scheme: Annotated[str, choice("iterated", "linear")] = "iterated"
    relaxation: Annotated[
        float, PlainValidator(number(lambda value: value >= 0, "0 or more, or inf"))
    ] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheme != "linear":
            self._refuse("time", ("relaxation",), 'without time.scheme = "linear"')
        return self


class OutputSettings(Section):
    times: Times | None = None
    every: Positive | None = None
    checkpoint_seconds: Annotated[
        float, PlainValidator(number(lambda value: 0 < value <= 600, "above 0 and at most 600"))
    ] = 600.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.times is not None and self.every is not None:
            raise FemtumorError("output.times and output.every exclude each other. Keep one.")
        return self
