//! Dividing a whole among instances.

/// Scales `weights` to add up to 1. If they say nothing, the shares are equal.
pub fn normalise(weights: &[f64]) -> Vec<f64> {
    let usable = |weight: f64| if weight.is_finite() { weight.max(0.0) } else { 0.0 };
    let sum: f64 = weights.iter().map(|weight| usable(*weight)).sum();
    let share =
        |weight: &f64| if sum.is_normal() { usable(*weight) / sum } else { 1.0 / weights.len() as f64 };
    weights.iter().map(share).collect()
}

/// Whole numbers in proportion to `weights` that add up to exactly `whole`, by largest remainder.
pub fn apportion(weights: &[f64], whole: u16) -> Vec<u16> {
    let exact: Vec<f64> = normalise(weights).iter().map(|share| share * f64::from(whole)).collect();
    let mut parts: Vec<u16> = exact.iter().map(|part| *part as u16).collect();
    let mut order: Vec<usize> = (0..parts.len()).collect();
    order.sort_by(|a, b| exact[*b].fract().total_cmp(&exact[*a].fract()));
    let missing = whole - parts.iter().sum::<u16>();
    for index in order.into_iter().take(missing.into()) {
        parts[index] += 1;
    }
    parts
}

/// Shares of new flows that even out `loads`, each a share of the instance's capacity.
///
/// Equal loads give shares in proportion to capacity. The correction is gentle, because its effect
/// is seen only after a delay, and sending everything to the least loaded would make loads swing.
pub fn least_loaded(capacities: &[f64], loads: &[f64]) -> Vec<f64> {
    const GAIN: f64 = 2.0;
    let least = loads.iter().copied().fold(f64::INFINITY, f64::min);
    // Past saturation only the ratios of the loads matter, or the correction would grow with the overload.
    let scale = (loads.iter().sum::<f64>() / loads.len() as f64).max(1.0);
    let weight = |(capacity, load): (&f64, &f64)| capacity * (-GAIN * (load - least) / scale).exp();
    normalise(&capacities.iter().zip(loads).map(weight).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn least_loaded_settles_where_loads_are_equal() {
        let (capacities, offered) = ([300.0, 100.0], 320.0);
        let mut shares = vec![0.5, 0.5];
        for _ in 0..100 {
            let loads = [offered * shares[0] / capacities[0], offered * shares[1] / capacities[1]];
            let target = least_loaded(&capacities, &loads);
            shares = shares.iter().zip(target).map(|(now, target)| 0.8 * now + 0.2 * target).collect();
        }
        assert!((shares[0] - 0.75).abs() < 1e-6, "{shares:?}");
    }

    #[test]
    fn least_loaded_spares_an_instance_that_is_busy_with_pinned_flows() {
        assert!(least_loaded(&[1.0, 1.0], &[1.0, 0.0])[1] > 0.85);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn parts_add_up_whatever_the_weights(weights in prop::collection::vec(prop::num::f64::ANY, 1..40)) {
            prop_assert_eq!(apportion(&weights, 10_000).iter().sum::<u16>(), 10_000);
        }

        #[test]
        fn each_part_is_within_one_of_its_share(weights in prop::collection::vec(0.001..9.0, 1..40)) {
            let sum: f64 = weights.iter().sum();
            for (weight, part) in weights.iter().zip(apportion(&weights, 10_000)) {
                prop_assert!((weight / sum * 1e4 - f64::from(part)).abs() < 1.0);
            }
        }
    }
}
