//! Steps 2 to 4 of Algorithm 1. The arguments hold only what a VM can see: its own queues, and the
//! incoming queues of its downstream neighbours.

/// One of a VM's functions, as step 2 sees it.
pub struct Processing {
    /// The price of a unit of work (β).
    pub price: f64,
    /// Work that waits for this function (Q).
    pub waiting: f64,
    /// The outgoing work that this will then queue behind (q).
    pub ahead: f64,
}

/// How much to process of each function.
pub fn process(weight: f64, mut capacity: f64, functions: &[Processing]) -> Vec<f64> {
    let mut rates = vec![0.0; functions.len()];
    for index in worthwhile(functions.iter().map(|f| weight * f.price - (f.waiting - f.ahead))) {
        rates[index] = functions[index].waiting.min(capacity);
        capacity -= rates[index];
    }
    rates
}

/// One way to send work on, as step 3 sees it: a next function, and a link to a VM that runs it.
pub struct Sending {
    /// The index of the next function's outgoing queue.
    pub queue: usize,
    /// The link's index.
    pub link: usize,
    /// The link's price for a unit of work (α).
    pub price: f64,
    /// Work that waits for that function at the link's far end (Q).
    pub waiting_there: f64,
}

/// How much to send in each of `ways`, given the lengths of the outgoing queues and the links' capacities.
pub fn send(weight: f64, mut queues: Vec<f64>, mut capacities: Vec<f64>, ways: &[Sending]) -> Vec<f64> {
    let mut rates = vec![0.0; ways.len()];
    for index in
        worthwhile(ways.iter().map(|way| weight * way.price - (queues[way.queue] - way.waiting_there)))
    {
        let way = &ways[index];
        rates[index] = queues[way.queue].min(capacities[way.link]);
        queues[way.queue] -= rates[index];
        capacities[way.link] -= rates[index];
    }
    rates
}

/// The indices of the negative price-queue weights (W), the lowest first.
fn worthwhile(weights: impl Iterator<Item = f64>) -> Vec<usize> {
    let mut negative: Vec<(usize, f64)> = weights.enumerate().filter(|(_, weight)| *weight < 0.0).collect();
    negative.sort_by(|a, b| a.1.total_cmp(&b.1));
    negative.into_iter().map(|(index, _)| index).collect()
}
