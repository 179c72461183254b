<script>
  import { onDestroy } from "svelte";
  import { follow } from "farcall/live";
  import { add, api, connection, describe } from "./connection.js";

  const list = follow(connection, () => api.list("first"));
  onDestroy(list.close);
</script>

<p>{describe($list)}</p>
<button onclick={() => add(list.mutate, "first", "svelte")}>Add</button>
