//! Ways into the parsers, for the fuzzer.
