//! A seeded sample of each fuzz target.

use std::sync::Arc;

use super::edit::{EDIT_SIZE, edited};
use crate::fs::tests::assert_clean;
use crate::testing::{rng, rounds};

#[test]
fn the_unedited_sample_is_clean() {
    assert_clean(Arc::new(edited(&[])));
    super::image(&[]);
}

#[test]
fn nonsense_under_right_checksums_is_survived() {
    let mut rng = rng();
    for _ in 0..rounds(500, 100_000) {
        let mut input = vec![0; EDIT_SIZE * rng.usize(1..5)];
        rng.fill(&mut input);
        println!("{input:?}");
        super::image(&input);
    }
}
