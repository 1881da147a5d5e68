"""Draws simulate.png."""

from pathlib import Path

from finn import simulate, visualization

FS, SECONDS = 500, 2

leader, follower = simulate.lagged_coupling(
    SECONDS, FS, lag=0.04, coherence=0.95, exponent=2, rng=0
)
signals = {
    "pink_noise": simulate.pink_noise(SECONDS * FS, rng=0),
    "drifting_rhythm": simulate.drifting_rhythm(SECONDS, FS, 10, drift=0.2, rng=0),
    "phase_amplitude_coupling": simulate.phase_amplitude_coupling(
        SECONDS, FS, 4, 50, depth=1, noise=0.05, rng=0
    ),
    "lagged_coupling, leader": leader,
    "lagged_coupling, follower": follower,
}
ax = visualization.plot_traces(list(signals.values()), FS, names=list(signals))
ax.figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
