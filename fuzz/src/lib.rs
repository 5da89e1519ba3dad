//! Joins the targets of `hitgate::fuzzing` to libFuzzer.

pub mod budget;

use std::fs;
use std::path::Path;

use hitgate::fuzzing::TARGETS;
pub use hitgate::fuzzing::Target;

/// Fuzzes the target that has the program's name.
#[macro_export]
macro_rules! target {
    () => {
        libfuzzer_sys::fuzz_target!(init: $crate::write_seeds(env!("CARGO_BIN_NAME")), |input: &[u8]| {
            static TARGET: std::sync::OnceLock<&$crate::Target> = std::sync::OnceLock::new();
            $crate::budget::check_within(TARGET.get_or_init(|| $crate::find(env!("CARGO_BIN_NAME"))), input);
        });
    };
}

pub fn find(name: &str) -> &'static Target {
    TARGETS.iter().find(|target| target.name == name).expect("each program has its target")
}

/// Puts a target's seeds where cargo-fuzz keeps its corpus.
pub fn write_seeds(name: &str) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
    for (number, seed) in (find(name).seeds)().iter().enumerate() {
        fs::create_dir_all(&corpus)
            .and_then(|()| fs::write(corpus.join(format!("seed-{number}")), seed))
            .unwrap_or_else(|error| panic!("cannot write to {}: {error}", corpus.display()));
    }
}
