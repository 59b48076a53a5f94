//! What has been measured.

use serde::Serialize;
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// Not a number if there are no samples.
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The first and third quartiles.
    pub fn spread(&self) -> [f64; 2] {
        [0.25, 0.75].map(|fraction| self.quantile(fraction))
    }

    fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let place = fraction * sorted.len().saturating_sub(1) as f64;
        let at = |index: f64| sorted.get(index as usize).copied().unwrap_or(f64::NAN);
        at(place.floor()) + place.fract() * (at(place.ceil()) - at(place.floor()))
    }
}

impl Extend<f64> for Samples {
    fn extend<I: IntoIterator<Item = f64>>(&mut self, values: I) {
        self.0.extend(values);
    }
}

/// Samples by name. Times are in microseconds.
#[derive(Default)]
pub struct Figures(pub BTreeMap<String, Samples>);

impl Figures {
    pub fn add(&mut self, name: &str, values: impl IntoIterator<Item = f64>) {
        self.0.entry(name.to_owned()).or_default().extend(values);
    }

    pub fn add_time(&mut self, name: &str, time: Duration) {
        self.add(name, [microseconds(time)]);
    }

    /// Adds a sample of how many times as long one thing has taken as another, in neighbouring turns.
    pub fn add_ratio(&mut self, above: &str, below: &str, ratio: f64) {
        self.add(&format!("{above}/{below}"), [ratio]);
    }

    /// The median of those samples, whichever way up they are. For two things that have taken no
    /// turns with each other, it is the ratio of their medians.
    pub fn ratio(&self, above: &str, below: &str) -> Option<f64> {
        let by_turns = |above, below| self.median(&format!("{above}/{below}"));
        by_turns(above, below)
            .or_else(|| Some(1.0 / by_turns(below, above)?))
            .or_else(|| Some(self.median(above)? / self.median(below)?))
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        self.0.get(name).map(Samples::median)
    }
}

pub fn microseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_are_interpolated() {
        let samples = Samples(vec![40.0, 10.0, 30.0, 20.0]);
        assert_eq!((samples.median(), samples.spread()), (25.0, [17.5, 32.5]));
        assert!(Samples::default().median().is_nan());
    }

    #[test]
    fn a_ratio_is_taken_turn_by_turn() {
        let mut figures = Figures::default();
        // The host slows down between the two halves of the second pair.
        for (a, b) in [(2.0, 1.0), (2.0, 2.0), (4.0, 2.0)] {
            figures.add("a", [a]);
            figures.add("b", [b]);
            figures.add_ratio("a", "b", a / b);
        }
        assert_eq!((figures.ratio("a", "b"), figures.ratio("b", "a")), (Some(2.0), Some(0.5)));
    }
}
