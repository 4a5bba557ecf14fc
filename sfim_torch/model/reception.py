"""What one pass through the link yields: all that objectives and solvers may know of it."""

from collections.abc import Callable

from torch import Tensor

from ..physics.rates import eased_rates


class Reception:
    """The outcome of one set of variables on D drops.

    Attributes:
        received: [D, K, K] complex, the amplitude at user k of user i's stream, over that of the noise.
            With subcarriers it is [D, F, K, K], over the noise of one tone.
        target_gain_db: [D, T], the gain toward each target; None if there are none.
    """

    QUANTITIES = ("received", "power_w", "target_gain_db")  # what an objective may ask for beside the rates

    def __init__(
        self,
        received: Tensor,
        power_w: Callable[[], Tensor],
        own_rates: Tensor | None = None,
        target_gain_db: Tensor | None = None,
        *,
        backend: str = "reference",
    ) -> None:
        """`own_rates` replace those that follow from `received`; `backend` computes those."""
        self.received, self._power_w, self._rates, self._own = received, power_w, own_rates, own_rates is not None
        self.target_gain_db, self._backend = target_gain_db, backend

    @property
    def power_w(self) -> Tensor:
        """[D, K]: the transmit power of each user's stream, in watts."""
        return self._power_w()

    def rates(self, *, easing_db: float | None = None, backoff_db: float = 0.0) -> Tensor:
        """[D, K] bit/s/Hz. The two arguments give an easier landscape to climb, and no longer the true rates.

        Args:
            easing_db: discount a user's interference by as much as its signal exceeds this SNR. Nulls that
                must be deep make narrow valleys. The discount widens them as a lower SNR would, yet keeps
                the true worth of serving one more user.
            backoff_db: add this much noise.
        """
        true = easing_db is None and not backoff_db
        if self._rates is not None and (true or self._own):
            return self._rates
        easing = 0.0 if easing_db is None else 10 ** (-easing_db / 10)
        rates = eased_rates(self.received, 10 ** (backoff_db / 10), easing, self._backend)
        if true and rates.requires_grad == self.received.requires_grad:
            self._rates = rates
        return rates
