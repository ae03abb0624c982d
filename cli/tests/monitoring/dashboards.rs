//! The queries in Grafana's dashboards.

use std::fs;

use serde_json::Value;

use crate::files;
use crate::prometheus::list;

#[derive(Debug)]
pub struct Query {
    /// The dashboard, and its panel or variable.
    pub place: String,
    pub expression: String,
    /// The labels that its legend or variable takes from each series.
    pub labels: Vec<String>,
}

/// Every query, with its variables filled in as Grafana would for all members of `cluster`.
pub fn queries(cluster: &str) -> Vec<Query> {
    let mut queries = Vec::new();
    for file in files("ops/grafana", ".json") {
        let dashboard: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        let mut add = |name: &Value, expression: &str, labels| {
            let values = [("$cluster", cluster), ("$member", ".+"), ("$__rate_interval", "15s")];
            let fill = |text: String, (name, value): (&str, &str)| text.replace(name, value);
            let expression = values.into_iter().fold(expression.into(), fill);
            queries.push(Query { place: format!("{} {name}", dashboard["title"]), expression, labels });
        };
        for variable in list(&dashboard["templating"]["list"]).iter().filter(|it| it["type"] == "query") {
            let call = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
            let (selector, label) = call.strip_suffix(')').unwrap().rsplit_once(", ").unwrap();
            add(&variable["name"], selector, vec![label.into()]);
        }
        for panel in list(&dashboard["panels"]).iter().filter(|panel| panel["type"] != "row") {
            assert!(!list(&panel["targets"]).is_empty(), "{} has no query", panel["title"]);
            for target in list(&panel["targets"]) {
                let legend = target["legendFormat"].as_str().unwrap_or_default().split("{{").skip(1);
                let labels = legend.map(|rest| rest.split_once("}}").unwrap().0.into()).collect();
                add(&panel["title"], target["expr"].as_str().unwrap(), labels);
            }
        }
    }
    queries
}

impl Query {
    /// Whether `series` give it a number to show, and a name for each line.
    pub fn is_answered_by(&self, series: &[Value]) -> bool {
        let is_finite = |point: &Value| point[1].as_str().unwrap().parse::<f64>().unwrap().is_finite();
        series.iter().any(|series| list(&series["values"]).iter().any(is_finite))
            && series.iter().all(|series| self.labels.iter().all(|label| series["metric"][label].is_string()))
    }
}
