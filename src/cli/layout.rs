//! Writes values as YAML or JSON for people: what fits stays on one line, and keys come in a fixed, natural order.

use serde_json::{Map, Value};

const WIDTH: usize = 116;
/// Other keys stand at the `*`, by the alphabet.
const ORDER: &str = "@type apiVersion name kind metadata admin key selector match phase prefix path \
    path_separated_prefix safe_regex issuer_service issuer tokens require alg cluster route domains * \
    vm_config configuration pluginConfig config route_config http_filters typed_config filter_chains listeners \
    clusters load_assignment rules";

fn ordered(members: &Map<String, Value>) -> Vec<(&String, &Value)> {
    let rank = |key: &str| ORDER.split(' ').position(|it| it == key);
    let mut all = Vec::from_iter(members);
    all.sort_by_key(|(key, _)| rank(key).or(rank("*")));
    all
}

/// A JSON string, with the characters escaped that YAML would not keep.
fn quoted(text: &str) -> String {
    let is_odd =
        |it: char| it.is_control() || matches!(it, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}');
    let escape = |it: char| if is_odd(it) { format!("\\u{:04x}", u32::from(it)) } else { it.into() };
    Value::from(text).to_string().chars().map(escape).collect()
}

/// Text as a YAML scalar. It goes bare only where no version of YAML reads it as anything else.
pub fn scalar(text: &str) -> String {
    let is_word = text.starts_with(|it: char| it.is_ascii_alphabetic() || it == '/')
        && text.chars().all(|it| it.is_ascii_alphanumeric() || "_-./|".contains(it))
        && !"y n yes no on off true false null nan inf infinity".split(' ').any(|it| it.eq_ignore_ascii_case(text));
    let is_span = text.strip_suffix(['s', 'm', 'h']).is_some_and(|it| it.parse::<u32>().is_ok());
    if is_word || is_span { text.into() } else { quoted(text) }
}

fn one_line(value: &Value, text: fn(&str) -> String) -> String {
    match value {
        Value::String(it) => text(it),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(|it| one_line(it, text))).join(", ")),
        Value::Object(members) => {
            let each = ordered(members).into_iter().map(|(key, it)| format!("{}: {}", text(key), one_line(it, text)));
            format!("{{{}}}", Vec::from_iter(each).join(", "))
        }
        other => other.to_string(),
    }
}

/// YAML on one line.
pub fn flow(value: &Value) -> String {
    one_line(value, scalar)
}

pub fn yaml(value: &Value) -> String {
    block(value, 0).iter().map(|line| format!("{line}\n")).collect()
}

fn block(value: &Value, indent: usize) -> Vec<String> {
    let below = |line: String| if line.is_empty() { line } else { format!("  {line}") };
    let entry = |head: String, value: &Value| {
        let line = format!("{head} {}", flow(value));
        let has_parts =
            value.as_array().is_some_and(|it| !it.is_empty()) || value.as_object().is_some_and(|it| !it.is_empty());
        // Envoy's typed messages and Kubernetes' lists read better unfolded.
        let fits = indent + line.len() <= WIDTH && !line.contains("\\n") && !line.contains("\"@type\"");
        match value.as_str() {
            Some(text) if is_literal_block(text) => {
                [format!("{head} |")].into_iter().chain(text.lines().map(String::from).map(below)).collect()
            }
            _ if fits || !has_parts => vec![line],
            _ if head == "-" => {
                let mark = |(n, line)| if n == 0 { format!("- {line}") } else { below(line) };
                block(value, indent + 2).into_iter().enumerate().map(mark).collect()
            }
            _ => [head].into_iter().chain(block(value, indent + 2).into_iter().map(below)).collect::<Vec<_>>(),
        }
    };
    match value {
        Value::Array(items) => items.iter().flat_map(|it| entry("-".into(), it)).collect(),
        Value::Object(members) => {
            ordered(members).into_iter().flat_map(|(key, it)| entry(format!("{}:", scalar(key)), it)).collect()
        }
        other => vec![flow(other)],
    }
}

fn is_literal_block(text: &str) -> bool {
    text.ends_with('\n')
        && !text.ends_with("\n\n")
        && !text.starts_with(char::is_whitespace)
        && text.chars().all(|it| matches!(it, '\n' | ' '..='~') || it.is_alphanumeric())
}

/// JSON that ends in a line break.
pub fn json(value: &Value, indent: usize) -> String {
    json_lines(String::new(), value, indent).iter().map(|line| format!("{line}\n")).collect()
}

fn json_lines(head: String, value: &Value, indent: usize) -> Vec<String> {
    let line = format!("{head}{}", one_line(value, quoted));
    let (open, parts, close): (_, Vec<_>, _) = match value {
        _ if indent + line.len() <= WIDTH => return vec![line],
        Value::Array(items) => ('[', items.iter().map(|it| (String::new(), it)).collect(), "]"),
        Value::Object(all) => ('{', ordered(all).into_iter().map(|(key, it)| (quoted(key) + ": ", it)).collect(), "}"),
        _ => return vec![line],
    };
    let parts = parts.into_iter().map(|(head, it)| json_lines(head, it, indent + 2).join("\n"));
    let inner = Vec::from_iter(parts).join(",\n");
    [format!("{head}{open}")]
        .into_iter()
        .chain(inner.lines().map(|it| format!("  {it}")))
        .chain([close.into()])
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::{collection, prelude::*, test_runner::RngSeed};

    use super::*;

    fn values() -> impl Strategy<Value = Value> {
        let text =
            || prop_oneof!["\\PC{0,60}", "[a-z0-9 :#\n\u{85}\u{2028}'\"-]{0,12}", "no|On|null|007|1e3|10s|a\nb\n"];
        let leaf = prop_oneof![text().prop_map(Value::from), any::<i32>().prop_map(Value::from), Just(Value::Null)];
        leaf.prop_recursive(4, 40, 5, move |inner| {
            prop_oneof![
                collection::vec(inner.clone(), 0..5).prop_map(Value::from),
                collection::btree_map("[a-z@ :#]{1,8}", inner, 0..5).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn what_is_written_reads_back_the_same(value in values()) {
            let value = serde_json::json!({"it": value});
            prop_assert_eq!(crate::files::parse(&yaml(&value)).ok(), Some(vec![value.clone()]));
            prop_assert_eq!(serde_json::from_str::<Value>(&json(&value, 60)).unwrap(), value);
        }
    }
}
