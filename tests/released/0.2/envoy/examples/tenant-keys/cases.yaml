config: envoy.yaml
principals:
  agent: &agent
    tokens: [login]
    user: a0000000-0000-4000-8000-000000000003
    tenant: 10000000-0000-4000-8000-000000000001
    permissions: ["sales:read", "sales:write"]
    claims: {access_scope: self, entity_id: "17"}
  owner: {<<: *agent, permissions: [full.manage], claims: {access_scope: all}}
  clerk: {<<: *agent, permissions: ["sales:read"]}
cases:
  - name: registering needs a tenant
    request: {method: POST, path: /api/v1/auth/register}
    expect: {status: 403, code: tenant_forbidden}
  - name: registering is limited
    state: rate_limited
    request: {method: POST, path: /api/v1/auth/register, headers: {X-Tenant: acme}}
    expect: {status: 429, code: rate_limited}
  - name: the token's tenant wins
    principal: agent
    request: {path: /api/v1/orders, headers: {X-Tenant: globex}}
    expect: {status: 200, headers: {X-Tenant-Id: 10000000-0000-4000-8000-000000000001, X-Tenant: null}}
  - name: an agent orders for itself
    principal: agent
    request: {path: /api/v1/orders, body: {agentId: "17"}}
    expect: {status: 200, headers: {X-Entity-Id: "17"}}
  - name: and for nobody else
    principal: agent
    request: {path: /api/v1/orders, body: {AGENTID: "18"}}
    expect: {status: 403, code: scope_forbidden}
  - name: an owner orders for anyone
    principal: owner
    request: {path: /api/v1/orders, body: {agentId: "18"}}
    expect: {status: 200, rule: write-order}
  - name: a clerk cannot order
    principal: clerk
    request: {path: /api/v1/orders, body: {}}
    expect: {status: 403, code: permission_forbidden}
  - name: a deactivated tenant is refused
    principal: agent
    state: tenant_inactive
    request: {path: /api/v1/orders}
    expect: {status: 403, code: tenant_forbidden}
  - name: what no rule names is refused
    principal: owner
    request: {method: DELETE, path: /api/v1/orders/1}
    expect: {status: 403, code: no_rule}
