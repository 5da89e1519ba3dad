//! Files that the gateways of a cluster fetch through each other.
