/** An OpenFeature provider, so that applications need not bind to `FlagClient`. */

import {
  ErrorCode,
  type EvaluationContext,
  GeneralError,
  type JsonValue,
  OpenFeatureEventEmitter,
  type Provider,
  ProviderEvents,
  type ResolutionDetails,
} from "@openfeature/server-sdk";
import { type Details, FlagClient, type Reason } from "./index.js";

type Kind = "boolean" | "string" | "number" | "object";
type Status = ProviderEvents.Ready | ProviderEvents.Stale | ProviderEvents.Error;

const STANDARD_REASONS: Partial<Record<Reason, string>> = {
  killed: "DISABLED",
  disabled: "DISABLED",
  override: "TARGETING_MATCH",
  outside_audience: "TARGETING_MATCH",
  inside_percent: "SPLIT",
  outside_percent: "SPLIT",
  no_id: "STATIC",
};

/** Answers from the client given, which stays the caller's to close, or from one made from the environment. */
export class RolloutProvider implements Provider {
  readonly metadata = { name: "rollout-worker" };
  readonly runsOn = "server";
  readonly events = new OpenFeatureEventEmitter();
  private flags: FlagClient | undefined;
  private announced: Status = ProviderEvents.Ready;

  constructor(private readonly given?: FlagClient) {
    this.flags = given;
  }

  /** Rejects if the server is down and no flags are cached. It goes on trying. */
  async initialize(): Promise<void> {
    this.flags ??= new FlagClient();
    const { flags } = this;
    await flags.ready();
    flags.follower?.listeners.add(this.announce);
    const [status, message] = statusOf(flags);
    this.announced = status === ProviderEvents.Error ? status : ProviderEvents.Ready;
    if (status === ProviderEvents.Error) throw new GeneralError(message);
    // OpenFeature says "ready" once this returns, which would overwrite an earlier event.
    setImmediate(() => this.announce([]));
  }

  async onClose(): Promise<void> {
    this.flags?.follower?.listeners.delete(this.announce);
    if (!this.given) this.flags?.close();
    this.flags = this.given;
  }

  async resolveBooleanEvaluation(key: string, fallback: boolean, context: EvaluationContext) {
    return this.resolve("boolean", key, fallback, context);
  }

  async resolveStringEvaluation(key: string, fallback: string, context: EvaluationContext) {
    return this.resolve("string", key, fallback, context);
  }

  async resolveNumberEvaluation(key: string, fallback: number, context: EvaluationContext) {
    return this.resolve("number", key, fallback, context);
  }

  async resolveObjectEvaluation<T extends JsonValue>(key: string, fallback: T, context: EvaluationContext) {
    return this.resolve("object", key, fallback, context);
  }

  private readonly announce = (flagsChanged: string[]): void => {
    if (!this.flags) return;
    const [status, message] = statusOf(this.flags);
    if (status !== this.announced) {
      this.announced = status;
      this.events.emit(status, { message });
    }
    if (flagsChanged.length > 0) this.events.emit(ProviderEvents.ConfigurationChanged, { flagsChanged });
  };

  private resolve<T>(kind: Kind, key: string, fallback: T, context: EvaluationContext): ResolutionDetails<T> {
    const { flags } = this;
    if (!flags) return { value: fallback, reason: "ERROR", errorCode: ErrorCode.PROVIDER_NOT_READY };
    const result = flags.details(key, context);
    const flagMetadata = { cohort: result.cohort, slice: flags.slice(key, context), reason: result.reason };
    const failure = (errorCode: ErrorCode, errorMessage: string) => {
      return { value: fallback, reason: "ERROR", errorCode, errorMessage, flagMetadata };
    };
    if (result.reason === "unknown_flag") {
      const [status, message] = statusOf(flags);
      if (status === ProviderEvents.Error) return failure(ErrorCode.PROVIDER_NOT_READY, message);
      return failure(ErrorCode.FLAG_NOT_FOUND, `there is no flag ${key}`);
    }
    if (result.reason === "error") return failure(ErrorCode.GENERAL, `flag ${key} or the context is unreadable`);
    const value = valueAs(kind, result) as T | null;
    if (value === null && result.enabled) return failure(ErrorCode.TYPE_MISMATCH, `flag ${key} has another type`);
    const variant = result.variant ?? (result.enabled ? "on" : "off");
    return { value: value ?? fallback, variant, reason: STANDARD_REASONS[result.reason] ?? "UNKNOWN", flagMetadata };
  }
}

/** The answer as this type, or null if it has no such form. */
function valueAs(kind: Kind, { value, enabled, variant }: Details): unknown {
  if (typeof value === kind) return value;
  if (kind === "boolean") return enabled;
  return kind === "string" && value === true ? variant : null;
}

function statusOf(flags: FlagClient): [Status, string] {
  const problem = flags.follower ? flags.follower.problem : flags.badSettings;
  if (problem === null) return [ProviderEvents.Ready, ""];
  const status = flags.revision ? ProviderEvents.Stale : ProviderEvents.Error;
  return [status, `cannot get flags from their source: ${problem}`];
}
