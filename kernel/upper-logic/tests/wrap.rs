//! Wrapping lines.

#[path = "../../logic/tests/common/mod.rs"]
mod common;

use proptest::prelude::*;
use vs2mp_upper_logic::wrap::rows;

proptest! {
    #![proptest_config(common::seeded(1000))]

    #[test]
    fn rows_fit_and_split_no_word_that_would(text in "([a-zé]{1,9} {1,2}){0,30}", width in 14usize..40) {
        let rows: Vec<_> = rows(&text, width, 5).collect();
        for (n, row) in rows.iter().enumerate() {
            let indent = if n == 0 { 0 } else { 5 };
            prop_assert!(indent + row.chars().count() <= width);
        }
        prop_assert!(rows.iter().flat_map(|row| row.split_whitespace()).eq(text.split_whitespace()));
    }
}

#[test]
fn a_word_that_is_longer_than_a_row_is_split() {
    assert_eq!(rows("  ééééééé b", 5, 1).collect::<Vec<_>>(), ["  ééé", "éééé", "b"]);
    assert_eq!(rows("", 5, 1).collect::<Vec<_>>(), [""]);
}
