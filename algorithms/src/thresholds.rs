//! Overload and underload by hot, warm and cold thresholds (section III of the scaling paper).

/// The thresholds of one resource, as shares of an instance's allowance.
#[derive(Clone, Copy, Debug)]
pub struct Levels {
    /// One instance at or above this is an overload (û).
    pub hot: f64,
    /// No instance may be above this in an underload (ū).
    pub warm: f64,
    /// The mean must be at or below this in an underload (ǔ).
    pub cold: f64,
}

/// The state of one function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Some instance is hot. This is the one furthest over its threshold.
    Overloaded {
        /// The instance's index.
        instance: usize,
        /// The resource's index.
        resource: usize,
    },
    /// There are several instances, and every resource is cold on average and warm nowhere.
    Underloaded,
    /// Neither.
    Normal,
}

/// Judges a function from `usage`, which holds each instance's share of each resource (ũ).
pub fn assess<const R: usize>(usage: &[[f64; R]], levels: &[Levels; R]) -> State {
    let cells = (0..usage.len()).flat_map(|instance| (0..R).map(move |resource| (instance, resource)));
    let excess = |(instance, resource): (usize, usize)| usage[instance][resource] - levels[resource].hot;
    let hottest = cells.filter(|cell| excess(*cell) >= 0.0).max_by(|a, b| excess(*a).total_cmp(&excess(*b)));
    if let Some((instance, resource)) = hottest {
        return State::Overloaded { instance, resource };
    }
    let idle = |resource: usize| {
        let Levels { warm, cold, .. } = levels[resource];
        total(usage, resource) / usage.len() as f64 <= cold + SLACK
            && usage.iter().all(|one| one[resource] <= warm)
    };
    if usage.len() > 1 && (0..R).all(idle) { State::Underloaded } else { State::Normal }
}

/// Keeps rounding from tipping a value that lies exactly on a threshold.
const SLACK: f64 = 1e-9;

/// All instances' use of one resource, in allowances.
pub fn total<const R: usize>(usage: &[[f64; R]], resource: usize) -> f64 {
    usage.iter().map(|one| one[resource]).sum()
}

/// How many instances carry the whole of `usage` with no resource above warm (v*).
pub fn instances_needed<const R: usize>(usage: &[[f64; R]], levels: &[Levels; R]) -> usize {
    let needed = |resource: usize| (total(usage, resource) / levels[resource].warm - SLACK).ceil() as usize;
    (0..R).map(needed).fold(1, usize::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Levels = Levels { hot: 0.9, warm: 0.8, cold: 0.3 };

    #[test]
    fn in_the_papers_first_example_one_hot_instance_is_an_overload() {
        assert_eq!(assess(&[[0.95], [0.75]], &[USUAL]), State::Overloaded { instance: 0, resource: 0 });
    }

    #[test]
    fn in_the_papers_second_example_a_cold_mean_is_an_underload() {
        assert_eq!(assess(&[[0.40], [0.15]], &[USUAL]), State::Underloaded);
    }

    #[test]
    fn a_lone_instance_is_never_underloaded() {
        for share in [0.0, 0.50, 0.65] {
            assert_eq!(assess(&[[share]], &[USUAL]), State::Normal);
        }
    }

    #[test]
    fn one_instance_above_warm_prevents_an_underload() {
        assert_eq!(assess(&[[0.85], [0.0], [0.0]], &[USUAL]), State::Normal);
        assert_eq!(assess(&[[0.80], [0.1], [0.0]], &[USUAL]), State::Underloaded);
    }

    #[test]
    fn each_resource_has_its_own_thresholds() {
        let levels = [USUAL, Levels { hot: 0.8, warm: 0.7, cold: 0.3 }];
        assert_eq!(
            assess(&[[0.85, 0.1], [0.1, 0.8]], &levels),
            State::Overloaded { instance: 1, resource: 1 }
        );
        assert_eq!(assess(&[[0.1, 0.5], [0.1, 0.5]], &levels), State::Normal);
    }

    #[test]
    fn the_scarcest_resource_sets_the_count() {
        assert_eq!(instances_needed(&[[2.5, 0.1]], &[USUAL; 2]), 4);
        assert_eq!(instances_needed(&[[0.1, 0.8], [0.1, 0.8], [0.1, 0.8]], &[USUAL; 2]), 3);
        assert_eq!(instances_needed(&[[0.0], [0.0]], &[USUAL]), 1);
    }
}
