"""What the Lightning examples share: the training loop, and the loss between clouds."""

import argparse
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from torch.utils.data import DataLoader

import torchmv as mv


def squared_mmd(x, y):
    """The discrepancy between clouds (B, n, d) and (B, m, d), whose spread is about 1."""
    unit = max(1, x.shape[-1] / 2) ** 0.5  # Distances grow with the dimension.

    def bumps(r):
        return sum(torch.exp(-(r**2) / (2 * (unit * width) ** 2)) for width in (0.25, 0.5, 1)) / 3

    return mv.mmd(mv.Law(x), mv.Law(y), mv.Radial(bumps, tol=1e-2, check=False))


class Training(lightning.LightningModule):
    """Trains a layer on the `loss` of a subclass."""

    def __init__(self, layer, rate, tag="loss"):
        super().__init__()
        self.layer, self.rate, self.tag = layer, rate, tag

    def training_step(self, batch):
        loss = self.loss(batch)
        self.log(self.tag, loss, prog_bar=True)
        return loss

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.95))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Fit(Training):
    """Trains a layer to carry each snapshot to the next."""

    def loss(self, clouds):
        return squared_mmd(self.layer(clouds[:-1]), clouds[1:]).mean()


def train(module, snapshots, steps, particles, logger):
    """Fit to a list of clouds (N_t, d). Each step draws `particles` points from each of them."""

    def draw():
        return torch.stack([x[torch.randint(len(x), (particles,))] for x in snapshots])

    fit(module, draw, steps, logger)


def fit(module, draw, steps, logger):
    """Train on a fresh batch from `draw` in each step."""
    trainer = lightning.Trainer(
        max_steps=steps,
        devices=1,
        logger=logger,
        log_every_n_steps=min(5, steps),
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(range(steps), collate_fn=lambda _: draw()))


def publish(logger, figure, results, step):
    """Log the results and the picture, and save the picture beside the log."""
    path = Path(logger.log_dir, f"{logger.name}.png")
    logger.log_metrics(results, step)
    logger.experiment.add_figure("result", figure, step, close=False)
    logger.finalize("success")
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"Picture: {path}")


def count(text):
    """A command-line option that is a positive integer."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)
