"""A contract of one's own: a swing option, whose states count the rights that are left."""

from dataclasses import dataclass

import numpy as np

import splitfem as sf


@dataclass
class Swing:
    """Buy one unit at the strike on at most `most` of the dates, and on at least `least`."""

    strike: float
    dates: list[float]
    most: int
    least: int = 0

    def schedule(self, today: sf.Market) -> sf.Schedule:
        def decide(dates_left: int):
            def rule(market: sf.Market, later):
                values = [later[0]]
                for rights in range(1, self.most + 1):
                    buy = later[rights - 1] + market.spot - self.strike
                    owed = self.least - (self.most - rights)
                    values.append(buy if owed >= dates_left else np.maximum(buy, later[rights]))
                return values

            return rule

        return sf.Schedule(
            maturity=self.dates[-1],
            payoff=lambda market: 0.0,
            events=[(date, decide(len(self.dates) - i)) for i, date in enumerate(self.dates)],
            states=self.most + 1,
            state=self.most,
            size=self.most * today.spot,
        )


if __name__ == "__main__":
    swing = Swing(strike=30, dates=[month / 12 for month in range(1, 13)], most=6, least=3)
    lognormal = sf.BlackScholes(spot=30, vol=0.4, rate=0.04, dividend_yield=0.06)
    reverting = sf.SDEModel(
        state={"x": np.log(30)},
        drift=["2 * (log(32) - x)"],
        diffusion=[0.6],
        discount=0.04,
        spot="exp(x)",
    )
    for name, model in {"lognormal": lognormal, "mean-reverting": reverting}.items():
        print(f"{name} {sf.price(model, swing, tolerance=1e-4).price:.3f}")
