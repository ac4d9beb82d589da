"""The problem that the user asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pp_opfbounds.adapters.setting_space import setting_space_of
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.schedule import Schedule, Timeline
from pp_opfbounds.pipeline.security import Security
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.steps import Step


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem is a net with its question, in one step or many, and the scenarios that each step has to survive."""

    net: Step
    """The input as it is."""
    steps: Sequence[Step]
    security: Security | None = None
    schedule: Schedule | None = None

    @classmethod
    def of(cls, source: Source, security: Security | None = None) -> "Problem":
        """Return the problem of a single dispatch."""
        net = Step(source, space=setting_space_of(source))
        if security is None:
            return cls(net, [Step(source, space=net.space and net.space.without_mirror_images())])
        if security.may_skip:
            source.refuse_controllers("skip_insecure=True", only_taps=True)
        whole = net.source
        for unit in net.space.stopped_units if net.space else ():
            if whole.free_outputs[unit]:
                raise InputError(f"decide: {whole.name_unit(unit)} is a slack, which may not stop with secure=.")
        return cls(net, [net], security)

    def over(self, schedule: Schedule, budget: Budget) -> "Problem":
        schedule.refuse_size(is_stacked=self.security is not None or self.is_open or self.has_taps)
        problem = replace(self, steps=schedule.steps(budget), schedule=schedule)
        if self.security and problem.is_open and (timeline := problem.timeline):
            if problem.has_terms_across_steps:
                raise InputError(
                    "secure= and decide= cannot yet be combined with decide_once=, STARTUP, SHUTDOWN or the stand-ins "
                    "of variables(net, profiles)."
                )
            is_joined = len(timeline.storages.rows) + len(timeline.ramps.rows)
            if is_joined and self.net.space and self.net.space.stopped_units:
                raise InputError("secure= cannot yet be combined with units that may stop, and storages or ramps.")
        return problem

    def in_step(self, step: Step) -> "Problem":
        """Return the problem of a single dispatch in that state of the net."""
        return Problem(self.net, [step], self.security)

    def with_settings(self, settings: Sequence[Bools | None]) -> "Problem":
        return replace(self, steps=[step.with_setting(each) for step, each in zip(self.steps, settings, strict=True)])

    @property
    def source(self) -> Source:
        return self.net.given

    @property
    def sense(self) -> Sense:
        return self.source.question.sense

    @property
    def is_open(self) -> bool:
        """Whether it has cells that are still to be chosen."""
        return any(step.is_open for step in self.steps)

    @property
    def has_taps(self) -> bool:
        """Whether controllers move some of its taps."""
        return bool(self.source.controlled_taps)

    @property
    def has_terms_across_steps(self) -> bool:
        """Whether more than storages and ramps joins its steps, or its question tells them apart."""
        return bool(self.timeline and (self.timeline.terms or self.source.question.over_steps))

    @property
    def is_read(self) -> bool:
        """Whether there was time to read all its steps."""
        return self.schedule is None or len(self.steps) == len(self.schedule.profiles)

    @property
    def is_joint(self) -> bool:
        """Whether it takes more than one case to state."""
        return self.security is not None or self.schedule is not None

    @cached_property
    def timeline(self) -> Timeline | None:
        return self.schedule.timeline(self.steps) if self.schedule else None

    @property
    def hours(self) -> float:
        """The factor between the cost that is searched, which is per hour, and the one that is reported."""
        return self.schedule.step_hours if self.schedule else 1.0

    @property
    def description(self) -> str:
        """Words for the problem that can follow "for"."""
        features = (each.description for each in (self.security, self.schedule) if each is not None)
        return ", ".join([self.source.problem, *features])

    @property
    def fingerprint(self) -> str:
        """A hash of a single dispatch's problem, which survives saving and loading the net."""
        own = self.source.fingerprint
        if self.security is None:
            return own
        return Identity.of(own, self.security.scenarios.digest(), *map(str, self.security.options.items())).digest[
            : len(own)
        ]
