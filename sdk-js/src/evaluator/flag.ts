/** Reads a flag's stored form, and answers for it. `Flag.decide` is the only code that says who is in. */

import { stringify } from "../json.js";
import { type Hasher, SCHEMES, sliceOf, utf8, VARIANT_BUCKETS, variantBucket } from "./bucketing.js";
import { attribute, type Context, isMapping, type ReportBadId, unitId } from "./context.js";
import { list, OPERATORS, type Test, text } from "./operators.js";

export type Cohort = "on" | "off" | "excluded";
export type Reason =
  | "killed"
  | "disabled"
  | "override"
  | "outside_audience"
  | "inside_percent"
  | "outside_percent"
  | "no_id"
  | "unknown_flag"
  | "error";

export interface Details {
  /** The variant's JSON value if it carries one, else the same as `enabled`. */
  value: unknown;
  enabled: boolean;
  reason: Reason;
  cohort: Cohort;
  variant: string | null;
  /** Null when no percentage was reached, or there was no id. */
  bucket: number | null;
  /** The group that decided, if one did. */
  group: string | null;
}

/** Whether a user is in, and why. All of a flag's are built beforehand, so deciding builds nothing. */
interface Decision {
  enabled: boolean;
  reason: Reason;
  cohort: Cohort;
  split: Split | null;
  /** The variant that an override names. */
  variant: string | null;
}

interface Condition {
  path: string;
  test: Test;
}

interface Variant {
  name: string;
  buckets: number;
  json: string;
}

const FLAG_FIELDS = "key enabled killed bucketing salt bucket_by variants overrides rules groups percent";
const KILLED = decision(false, "killed");
const DISABLED = decision(false, "disabled");
const OUTSIDE_AUDIENCE = decision(false, "outside_audience");

/** One percentage of a flag: its own, or a group's. */
class Split {
  readonly inside: Decision;
  readonly outside: Decision;
  readonly noId: Decision;
  /** The attribute that nearly always holds the id. */
  readonly usualId: string;

  constructor(
    readonly group: string | null,
    readonly match: Condition[],
    readonly salt: string,
    readonly bucketBy: string | null,
    readonly bucket: Hasher,
    readonly threshold: number,
    isEveryone: boolean,
    isRamped: boolean,
  ) {
    const on = isRamped ? "on" : "excluded";
    this.inside = decision(true, "inside_percent", on, this);
    this.outside = decision(false, "outside_percent", isRamped ? "off" : "excluded", this);
    this.noId = decision(isEveryone, "no_id", isEveryone ? on : "excluded", this);
    this.usualId = bucketBy ?? "user_id";
  }
}

export class Flag {
  private readonly key: string;
  private readonly switchedOff: Decision | null;
  private readonly overrides: Map<string, Decision> | null;
  private readonly rules: Condition[];
  private readonly groups: Split[];
  private readonly rest: Split;
  private readonly variants: Variant[];
  private readonly sliceBy: string | null;

  /** Throws if the document holds anything that this release does not know. */
  constructor(
    readonly document: unknown,
    /** The group that the flag's latest rollout moves; null is its own percentage. */
    readonly ramped: string | null,
    private readonly reportBadId?: ReportBadId,
  ) {
    const flag = fields(document, FLAG_FIELDS);
    const scheme = SCHEMES.get(flag.bucketing);
    if (!scheme) throw new TypeError("unknown bucketing scheme");
    this.key = text(flag.key);
    const ownSalt = flag.bucketing === "sha256" ? "" : text(flag.salt);
    const split = (group: string | null, part: Record<string, unknown>) => {
      const salt = flag.bucketing === "java" ? (group ?? ownSalt) : ownSalt;
      const by = part.bucket_by ?? flag.bucket_by;
      return new Split(
        group,
        group === null ? [] : conditions(part.match),
        salt,
        by === null ? null : text(by),
        scheme.hasher(this.key, salt),
        share(part.percent, scheme.buckets),
        part.percent === 100,
        group === ramped,
      );
    };
    this.switchedOff = isOn(flag.killed) ? KILLED : isOn(flag.enabled) ? null : DISABLED;
    this.variants = variants(flag.variants);
    this.overrides = overrides(flag.overrides, this.variants);
    this.rules = conditions(flag.rules);
    this.groups = list(flag.groups)
      .map((group) => fields(group, "id match percent bucket_by"))
      .map((group) => split(text(group.id), group));
    this.rest = split(null, flag);
    this.sliceBy = (this.groups.find((each) => each.group === ramped) ?? this.rest).bucketBy;
  }

  decide(context: Context, bucketBy?: string): Decision {
    if (this.switchedOff !== null) return this.switchedOff;
    if (!isMapping(context)) throw new TypeError("the context must be an object");
    if (this.overrides !== null) {
      const override = this.overrides.get(unitId(context, null, this.reportBadId) ?? "");
      if (override) return override;
    }
    if (!allHold(this.rules, context)) return OUTSIDE_AUDIENCE;
    let split = this.rest;
    for (const group of this.groups) {
      if (allHold(group.match, context)) {
        split = group;
        break;
      }
    }
    const usual = context[bucketBy || split.usualId];
    const unit =
      typeof usual === "string" && usual !== "" ? usual : unitId(context, bucketBy || split.bucketBy, this.reportBadId);
    if (unit === null) return split.noId;
    return split.bucket(unit) < split.threshold ? split.inside : split.outside;
  }

  details(context: Context, bucketBy?: string): Details {
    const { enabled, reason, cohort, split, variant: named } = this.decide(context, bucketBy);
    const unit = split && unitId(context, bucketBy || split.bucketBy);
    let variant = this.variants.find((each) => each.name === named);
    if (enabled && !variant && this.variants.length > 0) {
      // With no split the user is overridden, so there is a user id to fall back on.
      const whose = split ? unit : (unitId(context, bucketBy || this.rest.bucketBy) ?? unitId(context));
      variant = this.drawVariant((split ?? this.rest).salt, whose);
    }
    return {
      value: variant ? JSON.parse(variant.json) : enabled,
      enabled,
      reason,
      cohort,
      variant: variant?.name ?? null,
      bucket: split && unit ? split.bucket(unit) : null,
      group: split?.group ?? null,
    };
  }

  /** The slice of the id that the ramped percentage buckets by. */
  slice(context: Context, bucketBy?: string): string {
    return sliceOf(unitId(context, bucketBy || this.sliceBy));
  }

  /** Picks a variant by weight. A user with no id gets the one with the largest weight. */
  private drawVariant(salt: string, unit: string | null): Variant | undefined {
    if (unit === null) return this.variants.reduce((best, each) => (each.buckets > best.buckets ? each : best));
    let left = variantBucket(this.key, salt, unit);
    return this.variants.find((each) => {
      left -= each.buckets;
      return left < 0;
    });
  }
}

/** A missing attribute matches no operator, the negative ones included. */
function allHold(all: Condition[], context: Record<string, unknown>): boolean {
  for (const { path, test } of all) {
    let value = context[path];
    if (typeof value !== "string") value = attribute(context, path);
    if (value === null || !test(value)) return false;
  }
  return true;
}

function decision(
  enabled: boolean,
  reason: Reason,
  cohort: Cohort = "excluded",
  split: Split | null = null,
  variant: string | null = null,
): Decision {
  return { enabled, reason, cohort, split, variant };
}

/** A field that is not known may narrow who is in, so it is never ignored. */
function fields(part: unknown, names: string): Record<string, unknown> {
  const known = names.split(" ");
  if (entries(part).some(([name]) => !known.includes(name))) throw new TypeError("unknown field");
  return part as Record<string, unknown>;
}

function entries(mapping: unknown): [string, unknown][] {
  if (!isMapping(mapping)) throw new TypeError("expected a mapping");
  return Object.entries(mapping);
}

function isOn(value: unknown): boolean {
  if (typeof value !== "boolean") throw new TypeError("expected true or false");
  return value;
}

/** How many of the buckets a percentage takes. The server allows only percentages that take whole buckets. */
function share(percent: unknown, buckets: number): number {
  if (typeof percent !== "number" || percent < 0 || percent > 100) throw new TypeError("expected a percentage");
  return Math.round((percent * buckets) / 100);
}

function conditions(written: unknown): Condition[] {
  return list(written).map((each) => {
    const { attr, op, value } = fields(each, "attr op value");
    const build = OPERATORS.get(op);
    if (!build) throw new TypeError("unknown operator");
    return { path: text(attr), test: build(value) };
  });
}

/** In the order of their names' code points, as in Python. An object would put "10" after "9". */
function variants(written: unknown): Variant[] {
  const found = entries(written).map(([name, each]) => {
    const { weight, value = true } = isMapping(each) ? fields(each, "weight value") : { weight: each };
    return { name, buckets: share(weight, VARIANT_BUCKETS), json: stringify(value) };
  });
  return found.sort((one, other) => Buffer.compare(utf8(one.name), utf8(other.name)));
}

function overrides(written: unknown, known: Variant[]): Map<string, Decision> | null {
  const byAnswer = new Map<unknown, Decision>([
    [true, decision(true, "override")],
    [false, decision(false, "override")],
    ...known.map(({ name }) => [name, decision(true, "override", "excluded", null, name)] as const),
  ]);
  const byUser = new Map<string, Decision>();
  for (const [user, answer] of entries(written)) {
    const found = byAnswer.get(answer);
    if (!found) throw new TypeError("unknown override");
    byUser.set(user, found);
  }
  return byUser.size > 0 ? byUser : null;
}
