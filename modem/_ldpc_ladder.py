"""The LDPC code's ladder. benchmarks/ldpc_ladder.py measures it."""

from fractions import Fraction

from ._rates import Modcod

MODCODS = (
    Modcod("bpsk-1/16", 1, Fraction(1, 16), -11.25, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/12", 1, Fraction(1, 12), -10.1, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/10", 1, Fraction(1, 10), -9.3, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/8", 1, Fraction(1, 8), -8.6, packet_bytes=124, pilot_spacing=8),
    Modcod("bpsk-1/6", 1, Fraction(1, 6), -7.2, packet_bytes=124),
    Modcod("bpsk-1/5", 1, Fraction(1, 5), -6.6, packet_bytes=124),
    Modcod("bpsk-1/4", 1, Fraction(1, 4), -5.5, packet_bytes=124),
    Modcod("qpsk-1/6", 2, Fraction(1, 6), -4.4, packet_bytes=252),
    Modcod("qpsk-1/5", 2, Fraction(1, 5), -3.9, packet_bytes=252),
    Modcod("qpsk-1/4", 2, Fraction(1, 4), -2.75, packet_bytes=252),
    Modcod("qpsk-3/10", 2, Fraction(3, 10), -1.85, packet_bytes=252),
    Modcod("qpsk-4/11", 2, Fraction(4, 11), -1.0, packet_bytes=508),
    Modcod("qpsk-3/7", 2, Fraction(3, 7), -0.05, packet_bytes=508),
    Modcod("qpsk-1/2", 2, Fraction(1, 2), 0.95, packet_bytes=508),
    Modcod("qpsk-3/5", 2, Fraction(3, 5), 2.2, packet_bytes=508),
    Modcod("qpsk-2/3", 2, Fraction(2, 3), 3.05, packet_bytes=508),
    Modcod("qpsk-3/4", 2, Fraction(3, 4), 4.1, packet_bytes=508),
    Modcod("16qam-3/7", 4, Fraction(3, 7), 5.1, packet_bytes=508),
    Modcod("16qam-1/2", 4, Fraction(1, 2), 6.05, packet_bytes=1020),
    Modcod("16qam-4/7", 4, Fraction(4, 7), 7.1, packet_bytes=1020),
    Modcod("16qam-5/8", 4, Fraction(5, 8), 8.05, packet_bytes=1020),
    Modcod("16qam-7/10", 4, Fraction(7, 10), 9.35, packet_bytes=1020),
    Modcod("16qam-3/4", 4, Fraction(3, 4), 10.05, packet_bytes=1020),
    Modcod("64qam-5/9", 6, Fraction(5, 9), 11.35, packet_bytes=1020),
    Modcod("64qam-3/5", 6, Fraction(3, 5), 12.2, packet_bytes=1020),
    Modcod("64qam-2/3", 6, Fraction(2, 3), 13.55, packet_bytes=1020),
    Modcod("64qam-5/7", 6, Fraction(5, 7), 14.65, packet_bytes=1020),
    Modcod("64qam-3/4", 6, Fraction(3, 4), 15.3, packet_bytes=1020),
    Modcod("64qam-4/5", 6, Fraction(4, 5), 16.4, packet_bytes=1020),
    Modcod("256qam-5/8", 8, Fraction(5, 8), 17.2, packet_bytes=1020),
    Modcod("256qam-2/3", 8, Fraction(2, 3), 18.25, packet_bytes=1020),
    Modcod("256qam-5/7", 8, Fraction(5, 7), 19.45, packet_bytes=1020),
    Modcod("256qam-3/4", 8, Fraction(3, 4), 20.35, packet_bytes=1020),
    Modcod("256qam-4/5", 8, Fraction(4, 5), 21.75, packet_bytes=1020),
    Modcod("256qam-5/6", 8, Fraction(5, 6), 22.55, packet_bytes=1020),
    Modcod("256qam-7/8", 8, Fraction(7, 8), 23.55, packet_bytes=1020),
)
