"""Train for a suite: one agent where its spaces allow that, and otherwise one for each scenario."""

from dataclasses import asdict, replace
from pathlib import Path

from csn_gym._util.files import header, write_json
from csn_gym._util.locks import claimed
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training.envs import training_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import Recipe, span_of


def _one_agent_fits(recipe: Recipe) -> bool:
    if method_of(recipe).any_size:
        return True
    envs = [training_env(recipe, recipe.make_env(**world)) for world in recipe.scenarios()]
    spaces = [(env.observation_space, env.action_space) for env in envs]
    return all(each == spaces[0] for each in spaces)


def runs_of(recipe: Recipe, folder: Path, resume: bool) -> list[tuple[Recipe, Path, bool]]:
    """Each run's recipe, its folder, and whether it resumes. Agents for single scenarios share the steps."""
    if not recipe.suite or _one_agent_fits(recipe):
        return [(recipe, folder, resume)]
    with claimed(folder, RUN_FILE):
        recipe.check_folder(folder, resume)
        write_json(folder / RUN_FILE, header("run") | {"recipe": asdict(recipe)})
    runs = []
    scenarios = recipe.scenarios()
    for world in scenarios:
        own = replace(
            recipe, suite=None, settings=recipe.settings | world, steps=recipe.steps // len(scenarios)
        )
        own = replace(own, span=own.span and span_of(own.configs()[0]))
        inside = folder / str(world["scenario"])
        runs.append((own, inside, (inside / RUN_FILE).exists()))
    return runs
