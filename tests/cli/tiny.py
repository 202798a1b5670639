"""The smallest training worth the name, as overrides of ``wedmd train``."""

TINY = [
    "experiment=quick",
    "simulation.starts=10",
    "simulation.duration=4",
    "simulation.cache_dir=null",
    "simulation.test_starts=4",
    "data.steps_per_epoch=4",
    "trainer.max_epochs=2",
    "trainer.accelerator=cpu",
    "refit.baseline=false",
]
