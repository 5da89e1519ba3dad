//! Several gateways on one engine.
