"""Putting the stages for metal and bone round a method's plan."""

from dataclasses import replace

from volrecon._corrections.chain import Chain
from volrecon._corrections.materials import Bone, Metal
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.vectors import Geometry
from volrecon._methods.bone import soften_bone
from volrecon._methods.metal import remove_metal
from volrecon._methods.method_plan import MethodPlan
from volrecon._methods.passes import Pass, Scanned, Source
from volrecon._methods.reprojection import Job
from volrecon._methods.selection import plan_method
from volrecon._options.groups import Settings
from volrecon._stage import Stage


def plan_with_materials(
    name: str, geometry: Geometry, request: GridRequest, settings: Settings, corrections: Chain
) -> MethodPlan:
    """As `plan_method`, with those of the `corrections` that need a first volume."""
    plan = plan_method(name, geometry, request, settings)
    metal = next((correction for correction in corrections if isinstance(correction, Metal)), None)
    bone = next((correction for correction in corrections if isinstance(correction, Bone)), None)
    if metal is None and bone is None:
        return plan
    job = Job(name, geometry, request, settings, plan.grid)
    source: Source = Scanned(geometry)
    stages: list[Stage] = []
    without_metal = remove_metal(job, source, metal) if metal else None
    if without_metal:
        stages += without_metal.stages
        source = without_metal.source
    if bone:
        bone_stages, source = soften_bone(job, source, bone.spectrum)
        stages += bone_stages
    *preparing, volume = Pass(plan, source).stages
    if without_metal:
        volume = without_metal.put_back(volume)
    return replace(plan, stages=[*stages, *preparing, volume], upright=None)
