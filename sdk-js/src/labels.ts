/** The names of the labels that carry a user's cohort and slice. */

const RESERVED = ["code", "le", "job", "instance"];

/** The name of a flag's cohort label: `checkout-v2` becomes `checkout_v2`. */
export function labelName(key: string): string {
  const name = key.replace(/[^A-Za-z0-9_]/gu, "_");
  return /^[A-Za-z]/.test(name) && !RESERVED.includes(name) ? name : `flag_${name}`;
}
