import { h, onScopeDispose, shallowRef } from "vue";
import { follow } from "farcall/live";
import { add, api, connection, describe } from "./connection.js";

export const VueList = {
  setup() {
    const store = follow(connection, () => api.list("first"));
    const state = shallowRef(store.state);
    store.subscribe((next) => (state.value = next));
    onScopeDispose(store.close);
    return () => [
      h("p", describe(state.value)),
      h("button", { onClick: () => add(store.mutate, "first", "vue") }, "Add"),
    ];
  },
};
