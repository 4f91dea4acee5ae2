"""The kinds of model and of contract that a job may name."""

from splitfem._contracts.asian import Asian
from splitfem._contracts.autocallable import Autocallable
from splitfem._contracts.bond import Bond, BondOption
from splitfem._contracts.cap import Cap, Floor
from splitfem._contracts.contract import BuiltInContract
from splitfem._contracts.convertible import Convertible
from splitfem._contracts.digital import Digital, NoTouch, OneTouch
from splitfem._contracts.option import Option
from splitfem._contracts.payoff import Payoff
from splitfem._contracts.swaption import Swaption
from splitfem._models.black_scholes import BlackScholes
from splitfem._models.cev import CEV
from splitfem._models.cir import CIR
from splitfem._models.gaussian_rates import HullWhite, Vasicek
from splitfem._models.heston import Heston
from splitfem._models.heston_hull_white import HestonHullWhite
from splitfem._models.local_vol import LocalVol
from splitfem._models.model import BuiltInModel
from splitfem._models.sabr import SABR
from splitfem._models.sde import SDEModel
from splitfem._models.stochastic_local_vol import StochasticLocalVol

_MODELS = (
    BlackScholes,
    CEV,
    Heston,
    SABR,
    HestonHullWhite,
    CIR,
    Vasicek,
    HullWhite,
    SDEModel,
    LocalVol,
    StochasticLocalVol,
)
_CONTRACTS = (
    Option,
    Digital,
    NoTouch,
    Bond,
    BondOption,
    Cap,
    Floor,
    Swaption,
    Payoff,
    OneTouch,
    Asian,
    Autocallable,
    Convertible,
)

MODELS: dict[str, type[BuiltInModel]] = {model.kind: model for model in _MODELS}
CONTRACTS: dict[str, type[BuiltInContract]] = {contract.kind: contract for contract in _CONTRACTS}
