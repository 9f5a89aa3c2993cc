"""What both examples share: the loss between clouds, and the training loop."""

import argparse
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from torch.utils.data import DataLoader

import torchmv as mv


def bumps(z):
    """Gaussians of three widths, for clouds whose spread is about 1."""
    squares = z.square().sum(-1)
    return sum(torch.exp(-squares / (2 * width**2)) for width in (0.25, 0.5, 1.0)) / 3


def squared_mmd(x, y):
    """The squared maximum mean discrepancy between clouds (B, n, d) and (B, m, d), in O(n + m).

    It is Σ s_i s_j k(z_i − z_j) over both clouds, where s is 1/n on x and −1/m on y.
    """
    n, m = x.shape[1], y.shape[1]
    z = torch.cat([x, y], 1)
    s = torch.cat([x.new_full((len(x), n), 1 / n), y.new_full((len(y), m), -1 / m)], 1)
    field = mv.Convolution(bumps, tol=1e-2)(z, mv.Law(z), values=s * (n + m))
    return (s * field).sum(1)


class Fit(lightning.LightningModule):
    """Trains a layer to carry each snapshot to the next."""

    def __init__(self, layer, rate, tag="loss"):
        super().__init__()
        self.layer, self.rate, self.tag = layer, rate, tag

    def training_step(self, clouds):
        loss = squared_mmd(self.layer(clouds[:-1]), clouds[1:]).mean()
        self.log(self.tag, loss, prog_bar=True)
        return loss

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.95))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def train(module, snapshots, steps, particles, logger):
    """Fit to a list of clouds (N_t, d). Each step draws `particles` points from each of them."""

    def draw(_):
        return torch.stack([x[torch.randint(len(x), (particles,))] for x in snapshots])

    trainer = lightning.Trainer(
        max_steps=steps,
        devices=1,
        logger=logger,
        log_every_n_steps=min(5, steps),
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(range(steps), collate_fn=draw))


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
