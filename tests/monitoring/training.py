"""A small training. As a program, it trains in two DDP processes and writes to a folder."""

import sys
from pathlib import Path

import lightning.pytorch as lightning
import torch
from monitoring.helpers import cloud, run

import torchmv as mv


class Student(lightning.LightningModule):
    """Learns to move clouds to the origin."""

    def __init__(self, rate=0.1, sigma=0.2, recompute=False):
        super().__init__()
        self.save_hyperparameters("rate")
        torch.manual_seed(0)
        self.encoder = torch.nn.Linear(1, 1)
        sde = mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(1, (8,))), sigma)
        self.layer = mv.MeanFieldLayer(sde, t1=0.4, dt=0.2, seed=0, recompute=recompute)

    def training_step(self, batch):
        encoded = self.encoder(batch)
        moved = self.layer(encoded)
        self.dtypes = encoded.dtype, moved.dtype
        loss = moved.square().mean()
        self.log("train_loss", loss)
        return loss

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.rate, momentum=0.5)


def batches(count, size=1):
    return torch.utils.data.DataLoader(cloud(count * size, 300, 1).float(), size)


def trainer(folder, **settings):
    quiet = dict.fromkeys(["enable_progress_bar", "enable_model_summary", "logger"], False)
    usual = {"max_epochs": 1, "log_every_n_steps": 1, "enable_checkpointing": False}
    return lightning.Trainer(accelerator="cpu", default_root_dir=folder, **quiet | usual | settings)


class _Shared(Student):
    """Rank r takes cloud r of each pair, watches a solve, and writes what it has learned."""

    def training_step(self, batch):
        return super().training_step(batch[self.global_rank, None])

    def on_train_end(self):
        run(mv.Monitor(self.logger, every=20))
        learned = torch.nn.utils.parameters_to_vector(self.parameters()).detach()
        torch.save(learned, Path(self.trainer.default_root_dir, f"rank_{self.global_rank}.pt"))


if __name__ == "__main__":
    import torch._dynamo  # Optimisers import it. Before the fork, that is paid for once.

    logger = lightning.loggers.CSVLogger(sys.argv[1], name="log", version="")
    settings = {"devices": 2, "strategy": "ddp_fork", "use_distributed_sampler": False}
    student = _Shared(sigma=0.0, recompute=True)
    trainer(sys.argv[1], logger=logger, **settings).fit(student, batches(2, size=2))
