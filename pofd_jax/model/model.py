"""All that is to be fitted, as the user states it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from pofd_jax.errors import InputError
from pofd_jax.maps.overlap import without_overlaps
from pofd_jax.maps.radial_rms import radial_rms_notes
from pofd_jax.maps.skymap import Map
from pofd_jax.maps.survey import Survey
from pofd_jax.model.clustering import placement_of
from pofd_jax.model.instrument import BeamWidthPrior, InstrumentEffect
from pofd_jax.model.placement import Context, Estimate, Placed, Placement
from pofd_jax.model.population import Population, population_of
from pofd_jax.model.priors import BackgroundPrior, Prior
from pofd_jax.physics.colours import Colour, ColourModel
from pofd_jax.physics.counts import Counts

Priors: TypeAlias = Sequence[Prior | InstrumentEffect]
"""A `priors` argument: priors on the counts, and those that bring a factor of the instrument."""


@dataclass(frozen=True, eq=False)
class Model:
    """A population, its placement, instrument effects, and priors on the counts."""

    population: Population
    placement: Placement
    effects: tuple[InstrumentEffect, ...]
    priors: tuple[Prior, ...]

    @classmethod
    def of(
        cls,
        counts: Counts,
        colours: Sequence[Colour] = (),
        priors: Priors = (),
        clustering: Placement | None = None,
    ) -> Self:
        """From the arguments of `fit`, checked."""
        if not isinstance(counts, Counts):
            raise InputError(
                f"counts must be a model such as BrokenPowerLaw(nodes), not {counts!r}."
            )
        effects: dict[str, InstrumentEffect] = {}
        for prior in priors:
            if isinstance(prior, InstrumentEffect):
                if prior.name in effects:
                    raise InputError(f"there are two priors on the {prior.label}: keep one.")
                effects[prior.name] = prior
            elif not isinstance(prior, Prior):
                raise InputError(f"each prior must be one such as BackgroundPrior, not {prior!r}.")
        on_counts = tuple(prior for prior in priors if isinstance(prior, Prior))
        on_counts += counts.own_priors()
        population = population_of(counts, ColourModel.of(colours))
        return cls(population, placement_of(clustering), tuple(effects.values()), on_counts)

    @property
    def counts(self) -> Counts:
        return self.population.counts

    @property
    def colours(self) -> ColourModel:
        return self.population.colours

    def with_population(self, **changes: Any) -> Self:
        return replace(self, population=population_of(**vars(self.population) | changes))

    def seen_by(self, maps: Sequence[Any]) -> tuple[Self, list[Any]]:
        """As `Population.seen_by` leaves its population and the maps."""
        population, named = self.population.seen_by(maps)
        return replace(self, population=population), named

    def observed(self, maps: Map | Sequence[Map]) -> list[Map]:
        """As a list, with shared sky used once, and a note of any unstated primary beam."""
        listed = list(maps) if isinstance(maps, Sequence) else [maps]
        if not listed:
            raise InputError("there are no maps: give at least one.")
        for sky in listed:
            if not isinstance(sky, Map):
                raise InputError(
                    f"a fit needs observed maps, but {getattr(sky, 'name', sky)!r} has no data: "
                    "give it a file, or simulate it first."
                )
        listed = self.seen_by(listed)[1]
        self.population.fields_of(listed)  # a field given twice has a better message than overlaps
        return [
            replace(sky, notes=(*sky.notes, *notes)) if (notes := radial_rms_notes(sky)) else sky
            for sky in without_overlaps(listed)
        ]

    def survey_of(self, maps: Sequence[Any]) -> Survey:
        return self.population.survey_of(maps)

    def for_survey(self, survey: Survey, placement: Placement) -> Self:
        """With this placement, and with any nodes that were left to the maps."""
        counts = self.counts.for_maps(survey.first_maps)
        for prior in self.priors:
            prior.check(counts)
        return replace(self.with_population(counts=counts), placement=placement)

    def placed(self, survey: Survey, fit: Callable[[Counts, Placement, Map], Estimate]) -> Placed:
        """The placement for one survey, given what the priors say of its background and beam."""
        backgrounds = [each.mean for each in self.priors if isinstance(each, BackgroundPrior)]
        widths = [e.sigmas(survey)[0] for e in self.effects if isinstance(e, BeamWidthPrior)]
        context = Context(self.counts, next(iter(backgrounds), None), float(sum(widths)), fit)
        return self.placement.for_survey(survey, context)

    def described_priors(self) -> list[dict[str, Any]]:
        """As a summary lists them."""
        on_counts = [{"name": type(prior).__name__} | vars(prior) for prior in self.priors]
        return [*on_counts, *(e.described() for e in self.effects), *self.placement.described()]
