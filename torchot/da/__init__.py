"""Domain adaptation: a map between two samples, and a loss on features and labels together."""

from torchot.da._joint import JointOTLoss
from torchot.da._mapping import OTMapping

__all__ = ["JointOTLoss", "OTMapping"]

JointOTLoss.__module__ = OTMapping.__module__ = __name__  # pickles name the public module, so that these files can move
