//! The model, on an encrypted volume that is compacted now and then.

use super::model::{self, Model};
use super::random::take_steps;
use super::*;
use crate::format::layout::FIXED_BLOCKS;
use crate::layers::crypt;
use crate::testing::compact::{LZ4, ZSTD, compact_onto};
use crate::testing::encrypted::{formatted_encrypted, new_keys, unlocked};
use crate::testing::{rng, rounds};

#[test]
fn an_encrypted_filesystem_matches_a_model_across_remounts_and_compactions() {
    let (mut rng, mut ram, mut model) = (rng(), formatted_encrypted(1024), Model::default());
    for compression in [Some(ZSTD), None, Some(LZ4)].into_iter().cycle().take(rounds(4, 500)) {
        let options = Options { cache_size: 1 << rng.u8(21..26), ..quiet() };
        let fs = stack::open(unlocked(ram.clone()), &options).unwrap();
        assert_eq!(model::listing(&fs, ROOT).unwrap(), model.listing());
        take_steps(&fs, &mut model, &mut rng, 100, "");
        assert_eq!(model::listing(&fs, ROOT).unwrap(), model.listing());
        if model.paths.len() > 40 {
            model.clear(&fs);
        }
        fs.close().unwrap();
        assert_clean(unlocked(ram.clone()));
        let new = Arc::new(Ram::new(FIXED_BLOCKS));
        compact_onto(&ram, crypt::over(new.clone(), Some(new_keys())), compression).unwrap();
        ram = new;
    }
}
