"""Master-slave synchronization of Lur'e systems (Wang et al., chapter 8), on arrays."""

from synchronization.book import analysis_lmi, book_certificate, book_design, design_lmi
from synchronization.certificate import Certificate, certify
from synchronization.design import maximize_rate
from synchronization.model import Controller, Gains, Model, frozen_rate, slowest_hidden_mode
from synchronization.trajectories import OutsideSector, simulate_pair

__all__ = [
    "Certificate",
    "Controller",
    "Gains",
    "Model",
    "OutsideSector",
    "analysis_lmi",
    "book_certificate",
    "book_design",
    "certify",
    "design_lmi",
    "frozen_rate",
    "maximize_rate",
    "simulate_pair",
    "slowest_hidden_mode",
]
