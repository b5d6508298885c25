//! A release's examples and manifests run unedited on these programs.

use super::*;

on_each_release!(the_examples_load_and_pass_their_case_files, the_examples_allow_and_revoke_in_envoy);

fn the_examples_load_and_pass_their_case_files(release: Release) {
    assert_examples_pass_their_case_files(&release.path("envoy"));
}

fn the_examples_allow_and_revoke_in_envoy(release: Release) {
    assert_examples_allow_and_revoke(&release.path("envoy"));
}

/// `envoy` is the release's folder of that name.
pub fn assert_examples_pass_their_case_files(envoy: &str) {
    let entries = std::fs::read_dir(format!("{envoy}/examples")).unwrap().map(|it| it.unwrap().path());
    let examples: Vec<_> = entries.filter(|it| it.is_dir()).map(|it| it.display().to_string()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        // From 0.3 on, an example has a filter.yaml, and need not have a bootstrap.
        let files = ["envoy.yaml", "filter.yaml"].map(|name| format!("{example}/{name}"));
        let filter_files = Vec::from_iter(files.iter().filter(|it| std::path::Path::new(it).exists()));
        assert!(!filter_files.is_empty(), "{example}");
        for file in filter_files {
            tool(&["check", file]).ok();
        }
        tool(&["check", &format!("{example}/issuer.yaml")]).ok();
        tool(&["test", &format!("{example}/cases.yaml")]).ok();
    }
    tool(&["check", &format!("{envoy}/istio/issuer.yaml")]).ok();
    for manifest in ["istio/wasm-plugin.yaml", "istio/traffic-extension.yaml", "gateway/extension-policy.yaml"] {
        let manifest = format!("{envoy}/{manifest}");
        tool(&["test", &format!("{envoy}/istio/cases.yaml"), "--config", &manifest]).ok();
    }
}

pub fn assert_examples_allow_and_revoke(envoy: &str) {
    type SignedRequest = fn(&Stack) -> Call;
    let examples: [(&str, SignedRequest); 5] = [
        ("erp-token", |stack| stack.call("/api/sales").by(&stack.sign_in(CLERK))),
        ("local-login", |stack| stack.call("/api/sales").by(&stack.exchange(&stack.log_in("clerk")))),
        ("access-context", |stack| {
            stack.call("/api/sales").by(&stack.context(&stack.identity(CLERK, json!({})), TRADING, RIYADH))
        }),
        ("branch-token", |stack| stack.call(CURRENT_CONTEXT).bearer(&stack.log_in("clerk"))),
        ("tenant-keys", |stack| stack.call("/api/v1/orders").bearer(&stack.log_in("clerk"))),
    ];
    for (name, signed_request) in examples {
        let directory = yaml(&shipped(&format!("{envoy}/examples/directory.yaml")));
        let plan = Plan { examples: format!("{envoy}/examples"), directory, ..Plan::new() }.with_passwords();
        let keycloak = plan.provider.mock.port;
        let stack = Stack::example_on(plan, name, keycloak);
        let request = signed_request(&stack);
        request.gets("200");
        stack.issuer().revoke(json!({"user": CLERK, "identity": true}));
        until(&format!("{name} refuses a revoked user"), || matches!(request.send().status, 401 | 498));
    }
}
