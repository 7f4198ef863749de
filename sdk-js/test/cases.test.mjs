// Holds this SDK to the Python evaluator's answers. CASES names another folder of them.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { isDeepStrictEqual } from "node:util";
import { parse, stringify } from "../dist/json.js";
import { Server } from "./support.mjs";

const folder = process.env.CASES ?? fileURLToPath(new URL("../../tests/evaluator/cases", import.meta.url));

for (const file of readdirSync(folder)) {
  test(`every answer in ${file} is the same`, async (t) => {
    const lines = readFileSync(join(folder, file), "utf8").trim().split("\n").map(parse);
    const server = await Server.start(t);
    for (const { flag, ramped } of lines) server.put(flag, ramped);
    const flags = await server.client();
    const differences = [];
    let compared = 0;
    for (const { flag, cases } of lines) {
      for (const { context, bucket_by: bucketBy, answer } of cases) {
        const call = [flag.key, context, { bucketBy }];
        const ours = { ...flags.details(...call), slice: flags.slice(...call) };
        if (!isDeepStrictEqual(ours, answer) || flags.enabled(...call) !== answer.enabled) {
          differences.push(stringify({ flag, context, bucketBy, answer, ours }));
        }
        compared++;
      }
    }
    t.diagnostic(`compared ${compared}`);
    assert.equal(differences.length, 0, differences.slice(0, 5).join("\n"));
  });
}
