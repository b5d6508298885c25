//! Calls the scripts in `lua/`. Each takes one JSON object, which the prelude reads into `args`.

use redis::{Script, ScriptInvocation};
use serde_json::{Value, json};

use super::{Holding, Key, Owner, Store, Topic};
use crate::status::log::MAX_EVENTS;

/// One of the files in `lua/`.
macro_rules! script {
    ($name:literal) => {{
        const BODY: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/issuer/store/lua/", $name, ".lua"));
        static SCRIPT: std::sync::LazyLock<redis::Script> =
            std::sync::LazyLock::new(|| $crate::issuer::store::script::assemble(BODY));
        &*SCRIPT
    }};
}
pub(super) use script;

/// Makes `body` a function, between the files that all scripts share.
pub fn assemble(body: &str) -> Script {
    let (prelude, marks) = (include_str!("lua/prelude.lua"), include_str!("lua/marks.lua"));
    Script::new(&[prelude, marks, "local function run()", body, "end", include_str!("lua/epilogue.lua")].join("\n"))
}

/// A script whose keys are being gathered.
pub struct ScriptCall<'a> {
    store: &'a Store,
    script: &'static Script,
    keys: Vec<String>,
}

/// A script with its keys and arguments. It can be sent more than once.
pub struct Invocation {
    script: &'static Script,
    keys: Vec<String>,
    args: String,
}

impl Invocation {
    pub fn prepare(&self) -> ScriptInvocation<'static> {
        let mut prepared = self.script.prepare_invoke();
        prepared.key(&self.keys).arg(&self.args);
        prepared
    }
}

impl Store {
    pub(super) fn call(&self, script: &'static Script) -> ScriptCall<'_> {
        ScriptCall { store: self, script, keys: self.keys.shared().into() }
    }

    /// A write that changes nothing that counts.
    pub(super) fn barrier(&self) -> Invocation {
        self.call(script!("round")).with(json!({}))
    }

    /// Gives the epoch, and the stamp of the feed's last event.
    pub(super) fn position(&self) -> Invocation {
        self.call(script!("position")).with(json!({}))
    }
}

impl ScriptCall<'_> {
    /// Declares a key, as Redis wants of every key that a script touches, and gives its name.
    pub fn key(&mut self, key: &Key) -> String {
        self.named(self.store.keys.name(key))
    }

    pub fn named(&mut self, name: String) -> String {
        self.keys.push(name.clone());
        name
    }

    pub fn mark_keys(&mut self, topics: impl IntoIterator<Item = Topic>) -> Vec<String> {
        topics.into_iter().map(|topic| self.key(&Key::Mark(topic))).collect()
    }

    /// The queue of withdrawals for the issuer's own tables. `None` if it has no such tables.
    pub fn unrecorded(&mut self) -> Option<String> {
        let store = self.store;
        store.has_journal.then(|| self.named(store.keys.unrecorded(store.deployment.tag())))
    }

    /// All that a script needs to write a mark and to publish it. Lua takes `false` for absent, and not null.
    pub fn mark(&mut self, topic: &Topic) -> Value {
        let date = if topic.is_dated() { json!(self.key(&Key::Date(topic.clone()))) } else { json!(false) };
        // Other programs and older issuers read no mark for a user's ERP record, so the record is deleted too.
        let record = match topic {
            Topic::Held { owner: Owner::User { id, tenant }, holding: Holding::Grants } => {
                let only_in_tenant = tenant.as_ref().map_or(json!(false), |it| json!(it));
                json!({"key": self.key(&Key::ErpRecord(id.clone())), "tenant": only_in_tenant})
            }
            _ => json!(false),
        };
        json!({
            "key": self.key(&Key::Mark(topic.clone())),
            "name": topic,
            "topic": topic.wire_hash(),
            "is_token_id": topic.token_id().is_some(),
            "date": date,
            "record": record,
        })
    }

    pub fn with(self, args: Value) -> Invocation {
        let Value::Object(mut args) = args else { return self.with(json!({})) };
        // Lua would take a null for a value.
        args.retain(|_, value| !value.is_null());
        args.insert("layout".into(), self.store.layout.as_str().into());
        args.insert("feed_length".into(), MAX_EVENTS.into());
        Invocation { script: self.script, keys: self.keys, args: Value::Object(args).to_string() }
    }
}
