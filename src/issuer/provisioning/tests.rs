use std::collections::BTreeSet;

use clap::Parser;
use proptest::{prelude::*, sample::subsequence, test_runner::RngSeed};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{stored::StoredDirectory, tables::Rows, *};
use crate::{
    files::Document,
    issuer::{Services, store::Revocation, user::User},
    response::Code,
};

const TENANT: Uuid = Uuid::from_u128(1);
const COMPANY: Uuid = Uuid::from_u128(2);
const BRANCHES: [Uuid; 2] = [Uuid::from_u128(3), Uuid::from_u128(4)];
const USERS: [Uuid; 2] = [Uuid::from_u128(5), Uuid::from_u128(6)];

/// A real SQLite directory with no Redis, so that what a change revokes stays in the outbox.
struct TestDirectory {
    folder: tempfile::TempDir,
    editor: Arc<Editor>,
}

impl TestDirectory {
    async fn holding(tenant: &Value, id_scope: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = |name: &str, text: String| {
            std::fs::write(folder.path().join(name), text).map(|()| json!({"file": name})).unwrap()
        };
        let config = json!({
            "internal_secret": file("internal", "i".repeat(40)), "admin_secret": file("admin", "a".repeat(40)),
            "redis": {"url": format!("unix://{}/none", folder.path().display())}, "directory": {"url": "sqlite://db"},
            "id_scope": id_scope,
            "login": {"issuer": "https://erp.example.com", "audience": "erp", "per_tenant_keys": true},
        });
        file("issuer.json", config.to_string());
        let editor =
            Services::from_file(&Document::read(&folder.path().join("issuer.json")).unwrap()).unwrap().editor.unwrap();
        let directory = Self { folder, editor };
        directory.import(std::slice::from_ref(tenant)).await.unwrap();
        directory
    }

    async fn import(&self, tenants: &[Value]) -> anyhow::Result<()> {
        #[derive(Parser)]
        struct Arguments {
            #[command(flatten)]
            options: ImportOptions,
        }
        let path = self.folder.path().join("directory.json");
        std::fs::write(&path, json!({"tenants": tenants}).to_string())?;
        self.editor.import(&Document::read(&path)?, &Arguments::parse_from(["import"]).options).await
    }

    async fn rows(&self) -> Rows {
        StoredDirectory::everything(&mut self.editor.database.snapshot().await.unwrap()).await.unwrap().rows
    }

    async fn outbox(&self) -> BTreeSet<String> {
        let entries = self.editor.database.rows("SELECT entry FROM authz_outbox", &[]).await.unwrap();
        let entries = entries.iter().map(|[it]| serde_json::from_str::<Value>(it).unwrap());
        let told = entries
            .flat_map(|it| [it["revocations"].as_array().unwrap().clone(), vec![it["announces_tenants"].clone()]]);
        told.flatten().filter(|it| it != false).map(|it| it.to_string()).collect()
    }
}

fn user(n: usize) -> User {
    User { tenant: TENANT.into(), id: USERS[n].into() }
}

fn whatever_is_there() -> Precondition {
    Precondition { if_match: None, if_none_match: None }
}

fn tenants() -> impl Strategy<Value = Value> {
    let permissions = || subsequence(vec!["sales:read", "sales:write"], 1..=2);
    let parts =
        (any::<[bool; 2]>(), prop::bool::weighted(0.85), prop::bool::weighted(0.2), permissions(), permissions());
    parts.prop_map(|([is_north, is_first], active, has_hr, clerk, manager)| {
        let branches = BRANCHES
            .map(|id| json!({"id": id, "name": is_north.to_string(), "default": (id == BRANCHES[0]) == is_first}));
        json!({
            "id": TENANT, "subdomain": if is_north { "north" } else { "south" }, "active": active,
            "licences": [{"type": "module", "payment": "completed", "resources": [{"id": if has_hr { 1 } else { 5 }}]}],
            "companies": [{"id": COMPANY, "name": "Acme", "branches": branches}],
            "roles": [{"name": "clerk", "permissions": clerk}, {"name": "manager", "permissions": manager}],
        })
    })
}

fn users(id: Uuid) -> impl Strategy<Value = Value> {
    let roles = vec![json!("clerk"), json!("manager"), json!({"role": "manager", "company": COMPANY})];
    (prop::bool::weighted(0.8), prop::bool::weighted(0.8), subsequence(BRANCHES.to_vec(), 0..=2), subsequence(roles, 0..=2)).prop_map(
        move |(active, is_usual, branches, roles)| {
            json!({"id": id, "email": format!("{id}@{is_usual}.example.com"), "active": active, "branches": branches, "roles": roles})
        },
    )
}

fn with_users(mut tenant: Value, users: &[Value]) -> Value {
    tenant["users"] = json!(users);
    tenant
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(60) })]

    #[test]
    fn an_import_and_the_api_give_the_same_rows_and_revocations(
        [old, new] in [tenants(), tenants()],
        [ann, bob, changed] in [users(USERS[0]), users(USERS[1]), users(USERS[1])],
        call in 0..8,
        id_scope in "global|tenant",
    ) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let id_scope = &*id_scope;
            let start = with_users(old.clone(), &[ann.clone(), bob.clone()]);
            let (by_import, by_api) = (TestDirectory::holding(&start, id_scope).await, TestDirectory::holding(&start, id_scope).await);
            let (api, any) = (&by_api.editor, whatever_is_there());
            let (outcome, after) = match call {
                0 => (api.delete_tenant(TENANT.into(), any).await.map(drop), None),
                1 => (api.delete_user(user(1), any).await.map(drop), Some(with_users(old, &[ann]))),
                2 | 3 => (api.put_user(user(1), changed.clone(), any).await.map(drop), Some(with_users(old, &[ann, changed]))),
                _ => (api.put_tenant(TENANT.into(), new.clone(), any).await.map(drop), Some(with_users(new, &[ann, bob]))),
            };
            let imported = by_import.import(after.as_slice()).await;
            assert_eq!(by_import.rows().await, by_api.rows().await);
            // Only the API erases the credentials of those whom it deletes.
            let erasing = |it: &String| if call < 2 { it.replace("sign_ins", "api_keys") } else { it.clone() };
            let revoked = BTreeSet::from_iter(by_import.outbox().await.iter().map(erasing));
            assert_eq!(revoked, by_api.outbox().await);
            assert_eq!(imported.is_ok(), revoked.is_empty());
            assert_eq!(outcome.err().map(|it| it.code), (!revoked.is_empty()).then_some(Code::Unavailable));
        });
    }
}

#[tokio::test]
async fn what_sql_gave_or_took_is_revoked_by_the_next_change() {
    let ann = |held: &[Uuid]| json!({"id": USERS[0], "branches": held});
    let branches = BRANCHES.map(|id| json!({"id": id, "name": "Riyadh"}));
    let tenant = json!({"id": TENANT, "subdomain": "north", "companies": [{"id": COMPANY, "name": "Acme", "branches": branches}]});
    let given = format!("INSERT INTO authz_user_branches VALUES ('{}', '{}')", USERS[0], BRANCHES[1]);
    for (sql, held, is_revoked) in [
        (given.as_str(), &BRANCHES[..1], true),
        ("DELETE FROM authz_user_branches", &[], true),
        ("SELECT 1", &BRANCHES[..1], false),
    ] {
        let directory = TestDirectory::holding(&with_users(tenant.clone(), &[ann(&BRANCHES[..1])]), "global").await;
        let licensed = json!([{"type": "module", "payment": "completed", "resources": [{"id": 5}]}]);
        let mut bought = tenant.clone();
        bought["licences"] = licensed;
        drop(directory.editor.put_tenant(TENANT.into(), bought, whatever_is_there()).await);
        directory.editor.database.execute("DELETE FROM authz_outbox", &[]).await.unwrap();
        directory.editor.database.execute(sql, &[]).await.unwrap();
        drop(directory.editor.put_user(user(0), ann(held), whatever_is_there()).await);
        let grants = json!(Revocation::User { user: user(0), reach: crate::issuer::store::Reach::Grants }).to_string();
        assert_eq!(directory.outbox().await, BTreeSet::from_iter(is_revoked.then_some(grants)), "{sql}");
    }
}
