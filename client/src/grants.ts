import type { TokenSlot } from "./token-slot.js";

export interface Branch {
  companyId: string;
  companyName: string;
  branchId: string;
  branchName: string;
  isDefault: boolean;
}

/** What differs between ERP tokens, context tokens and an identity token alone. */
export interface Grants {
  branches(): Promise<Branch[]>;
  slot(branch: Branch | undefined): TokenSlot | undefined;
  headers(token: string, branch: Branch | undefined): Record<string, string>;
}

export const noGrants: Grants = {
  branches: () => Promise.resolve([]),
  slot: () => undefined,
  headers: () => ({}),
};
