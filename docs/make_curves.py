"""Draw the manual's learning curves: python docs/make_curves.py docs/images/learning.png RUN [RUN ...]"""

import sys
from pathlib import Path

from stable_baselines3 import PPO

from csn_gym.agents.training.recipe import Recipe
from csn_gym.plotting.style import colours, new_figure

if __name__ == "__main__":
    figure, axes = new_figure(height=3.4, width=7.5)
    for folder in map(Path, sys.argv[2:]):
        model = PPO.load(folder / "checkpoint.zip")
        recipe = Recipe.stored_in(folder)
        label = f"discount {recipe.discount:.2g}"
        colour = "#d55e00" if recipe.discount else "#333333"
        axes.plot(*zip(*model.csn_curve, strict=True), "o-", color=colour, markersize=3, label=label)
    for name, colour in colours(model.csn_baselines).items():
        axes.axhline(model.csn_baselines[name], color=colour, linestyle="--", label=name)
    axes.set(xlabel="training steps", ylabel="validation power (W)", title=recipe.settings["scenario"])
    handles, labels = axes.get_legend_handles_labels()
    one_each = dict(zip(labels, handles, strict=True))
    figure.legend(one_each.values(), one_each.keys(), loc="outside right upper", frameon=False)
    figure.savefig(sys.argv[1])
