import { expect } from "chai";
import fc from "fast-check";
import { IdTable } from "../../src/base/id-table.js";

describe("an IdTable", () => {
  it("agrees with a Map, however long its entries stay", () => {
    const step = fc.record({ added: fc.oneof(fc.nat(5), fc.nat(20_000)), keepOneIn: fc.integer({ min: 1, max: 50 }) });
    const property = fc.property(fc.array(step, { maxLength: 6 }), (steps) => {
      const [table, model] = [new IdTable<{ id: number }>(), new Map<number, { id: number }>()];
      let lastId = 0;
      for (const { added, keepOneIn } of steps) {
        for (let left = added; left > 0; left--) table.add(model.set(++lastId, { id: lastId }).get(lastId)!);
        let wrong = 0;
        for (let id = 0; id <= lastId + 1; id++) {
          if (id % keepOneIn !== 0 && table.delete(id) !== model.delete(id)) wrong++;
          if (table.get(id) !== model.get(id)) wrong++;
        }
        expect([wrong, table.size]).to.deep.equal([0, model.size]);
        expect(
          table
            .values()
            .map(({ id }) => id)
            .join(),
        ).to.equal([...model.keys()].join());
      }
    });
    fc.assert(property, { seed: 3, numRuns: 40 });
  });

  it("finds nothing for what is not an id", () => {
    const table = new IdTable<{ id: number }>();
    table.add({ id: 1 });
    for (const id of [1.5, "1", 2 ** 32 + 1, NaN, null, undefined]) expect(table.get(id)).to.equal(undefined);
  });
});
