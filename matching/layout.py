"""The paper's layout: where the users stand, and the SNRs that follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .links import MAX_DB, LinkBatch, check_batch_size
from .terms import Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions [market, user, (x, y)], in units of the distance at which the SNR is γ."""

    primary_tx: Floats
    primary_rx: Floats
    secondary_tx: Floats
    secondary_rx: Floats

    @classmethod
    def draw(cls, rng: np.random.Generator, markets: int, primaries: int, secondaries: int) -> Self:
        """Each PT at (0, y) and its PR at (2, y), y uniform in [0, 2]; STs and SRs uniform in [0.5, 1.5]²."""
        check_batch_size(markets, primaries, secondaries)
        y = rng.uniform(0, 2, (markets, primaries))
        ends = [np.stack([np.full(y.shape, x), y], axis=-1) for x in (0.0, 2.0)]
        return cls(*ends, *rng.uniform(0.5, 1.5, (2, markets, secondaries, 2)))

    def mean_snrs(
        self, primary_snr_db: float = 5.0, secondary_snr_db: float = 25.0, path_loss_exponent: float = 4.0
    ) -> LinkBatch:
        """γ / distance^exponent on every link, without fading."""

        def snr_db(gamma_db: float, tx: Floats, rx: Floats) -> Floats:
            squared = np.maximum((tx[..., 0] - rx[..., 0]) ** 2 + (tx[..., 1] - rx[..., 1]) ** 2, 1e-24)
            return np.clip(gamma_db - 5 * path_loss_exponent * np.log10(squared), -MAX_DB, MAX_DB)

        relays = self.secondary_tx[:, None]
        second = snr_db(secondary_snr_db, relays, self.primary_rx[:, :, None])
        own = snr_db(secondary_snr_db, self.secondary_tx, self.secondary_rx)
        return LinkBatch(
            direct=snr_db(primary_snr_db, self.primary_tx, self.primary_rx),
            first_hop=snr_db(primary_snr_db, self.primary_tx[:, :, None], relays),
            second_hop=second,
            second_hop_mean=second,
            own=np.broadcast_to(own[:, None], second.shape),
        )


def draw_markets(
    rng: np.random.Generator,
    markets: int,
    primaries: int = 2,
    secondaries: int = 6,
    primary_snr_db: float = 5.0,
    secondary_snr_db: float = 25.0,
) -> LinkBatch:
    """Markets as the paper draws them: each with a new layout and new Rayleigh fading."""
    layout = Layout.draw(rng, markets, primaries, secondaries)
    return layout.mean_snrs(primary_snr_db, secondary_snr_db).faded(rng)
