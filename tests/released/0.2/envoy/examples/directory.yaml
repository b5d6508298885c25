# The sample directory of every example. Give a user a password with `erp-issuer set-password`.
tenants:
  - id: 10000000-0000-4000-8000-000000000001
    subdomain: acme
    licences:
      # Accounting and Sales. 501 is a part of Sales, and no module.
      - {type: module, payment: completed, resources: [{id: "1"}, {id: "5"}, {id: "501", parent: "5"}]}
      # Hr is not paid for, so it is not licensed.
      - {type: module, payment: pending, resources: [{id: "2"}]}
    companies:
      - id: c0000000-0000-4000-8000-000000000001
        name: Acme Trading
        branches:
          - {id: b0000000-0000-4000-8000-000000000001, name: الرياض, default: true}
          - {id: b0000000-0000-4000-8000-000000000002, name: جدة}
      - id: c0000000-0000-4000-8000-000000000002
        name: Acme Logistics
        branches:
          - {id: b0000000-0000-4000-8000-000000000003, name: الدمام, default: true}
    roles:
      - {name: manager, scope: all, permissions: ["sales:read", "sales:write", "accounting:read", "hr:read"]}
      - {name: clerk, scope: self, permissions: ["sales:read"]}
      - {name: agent, scope: self, permissions: ["sales:read", "sales:write"]}
      - {name: owner, scope: all, permissions: [full.manage]}
      - {name: accountant, scope: all, permissions: ["accounting:read", "accounting:write"]}
    users:
      - id: a0000000-0000-4000-8000-000000000001
        email: manager@example.com
        roles:
          - manager
          - clerk
          # Only in Acme Logistics. {role: NAME, branch: ID} would be for one branch.
          - {role: accountant, company: c0000000-0000-4000-8000-000000000002}
        branches:
          - b0000000-0000-4000-8000-000000000001
          - b0000000-0000-4000-8000-000000000002
          - b0000000-0000-4000-8000-000000000003
      - id: a0000000-0000-4000-8000-000000000002
        email: clerk@example.com
        roles: [clerk]
        branches: [b0000000-0000-4000-8000-000000000001]
      - id: a0000000-0000-4000-8000-000000000003
        email: agent@example.com
        roles: [agent]
        branches: [b0000000-0000-4000-8000-000000000002]
        entity: {id: e0000000-0000-4000-8000-000000000001, type: agent}

  - id: 10000000-0000-4000-8000-000000000002
    subdomain: globex
    licences:
      - {type: module, payment: completed, resources: [{id: "2"}, {id: "5"}]}
    companies:
      - id: c0000000-0000-4000-8000-000000000003
        name: Globex
        branches:
          - {id: b0000000-0000-4000-8000-000000000004, name: Head office, default: true}
    roles:
      - {name: owner, scope: all, permissions: [full.manage]}
    users:
      - id: a0000000-0000-4000-8000-000000000004
        email: owner@example.com
        roles: [owner]
        branches: [b0000000-0000-4000-8000-000000000004]
