//! Writing metrics in Prometheus's text format, one family at a time.

use std::fmt;

use prometheus_client::{
    encoding::{DescriptorEncoder, NoLabelSet},
    metrics::MetricType,
};

/// The names and values of one series' labels.
pub type Labels<'a> = Vec<(&'static str, &'a str)>;

/// The answer to one scrape, while it is written.
pub struct Exposition<'e>(pub DescriptorEncoder<'e>);

/// One series of a histogram.
pub struct Histogram<'a> {
    pub labels: Labels<'a>,
    pub sum: f64,
    /// Each bucket's upper bound, and the count of that bucket alone.
    pub buckets: Vec<(f64, u64)>,
}

impl Exposition<'_> {
    /// A counter if its name ends in `_total`, else a gauge.
    pub fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) -> fmt::Result {
        let counter = name.strip_suffix("_total");
        let mut family = match counter {
            Some(stem) => (self.0).encode_descriptor(stem, help, None, MetricType::Counter)?,
            None => (self.0).encode_descriptor(name, help, None, MetricType::Gauge)?,
        };
        for (labels, value) in samples {
            let mut series = family.encode_family(&labels)?;
            match counter {
                Some(_) => series.encode_counter::<NoLabelSet, _, f64>(&value, None)?,
                None => series.encode_gauge(&value)?,
            }
        }
        Ok(())
    }

    /// A family of one series without labels.
    pub fn single(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.family(name, help, [(Vec::new(), value as f64)])
    }

    /// A family with one series for each of `rows`.
    pub fn each<T>(
        &mut self,
        name: &str,
        help: &str,
        rows: &[(Labels<'_>, &T)],
        value: impl Fn(&T) -> f64,
    ) -> fmt::Result {
        let rows = rows.iter();
        let samples = rows.map(|(labels, row)| (labels.clone(), value(row)));
        self.family(name, help, samples)
    }

    pub fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        histograms: impl IntoIterator<Item = Histogram<'a>>,
    ) -> fmt::Result {
        let mut family = (self.0).encode_descriptor(name, help, None, MetricType::Histogram)?;
        for histogram in histograms {
            let count = histogram.buckets.iter().map(|(_, count)| count).sum();
            let mut series = family.encode_family(&histogram.labels)?;
            series.encode_histogram::<NoLabelSet>(
                histogram.sum,
                count,
                &histogram.buckets,
                None,
            )?;
        }
        Ok(())
    }
}
