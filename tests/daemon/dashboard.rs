//! The dashboard can do what the command line can. tests/interop/browser.js uses it.

use std::path::Path;

/// The groups of routes that it must have.
const GROUPS: [&str; 5] = ["volumes", "snapshots", "exports", "peers", "devices"];
const EXCEPTIONS: [(&str, &str); 3] = [
    ("delete_snapshots", "it deletes one at a time"),
    ("receive_snapshot", "a stream is for a pipe or a file"),
    ("survey_devices", "a dry run says the same"),
];

/// Without what is between each `{` and its `}`, and without white space.
fn without_names(text: &str) -> String {
    let mut parts = text.split("${");
    let first = parts.next().unwrap().to_string();
    let text = parts.fold(first, |text, part| text + "{}" + part.split_once('}').unwrap().1);
    text.split_whitespace().collect()
}

#[test]
fn every_change_to_volumes_snapshots_exports_peers_and_devices_has_a_form_or_is_a_listed_exception() {
    let forms = Path::new(env!("CARGO_MANIFEST_DIR")).join("../api/dashboard/forms").read_dir().unwrap();
    let source = without_names(&String::from_iter(
        forms.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap()),
    ));
    for (path, methods) in tierline::api::document()["paths"].as_object().unwrap() {
        let route = without_names(&path.replace('{', "${"));
        for (method, operation) in methods.as_object().unwrap().iter().filter(|(method, _)| *method != "get")
        {
            let (method, name) = (method.to_uppercase(), operation["operationId"].as_str().unwrap());
            let calls = [format!("\"{route}\""), format!("path`{route}`"), format!("path`{route}?")];
            let is_called = calls.iter().any(|call| source.contains(&format!("\"{method}\",{call}")));
            let is_excepted = EXCEPTIONS.iter().any(|(excepted, _)| *excepted == name);
            assert!(
                is_called != is_excepted || !GROUPS.iter().any(|group| operation["tags"][0] == *group),
                "{name}"
            );
        }
    }
}
