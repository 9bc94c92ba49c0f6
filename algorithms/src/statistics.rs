//! What a few runs say about their mean.

/// The mean of at least one of `values`.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The half width of the 95% confidence interval of the mean of at least two `values`, by Student's t.
pub fn confidence(values: &[f64]) -> f64 {
    const FEW: [f64; 6] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447];
    let (count, freedom) = (values.len() as f64, values.len() as f64 - 1.0);
    // Beyond the table, the quantile's series in the degrees of freedom is good to a thousandth or two.
    let series = 1.96 + 2.372 / freedom + 2.822 / freedom.powi(2) + 2.556 / freedom.powi(3);
    let mean = mean(values);
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom;
    FEW.get(values.len() - 2).copied().unwrap_or(series) * (variance / count).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_tables() {
        assert!((confidence(&[1.0, 3.0]) - 12.706).abs() < 1e-9);
        // Ten values of ±3 have a standard error of 1, and t for 9 degrees of freedom is 2.262.
        assert!((confidence(&[3.0, -3.0].repeat(5)) - 2.262).abs() < 0.002);
    }
}
