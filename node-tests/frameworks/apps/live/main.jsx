import { StrictMode } from "react";
import { createRoot } from "react-dom/client";
import { mount, unmount } from "svelte";
import { createApp } from "vue";
import SvelteList from "./List.svelte";
import { ReactList } from "./react-list.jsx";
import { VueList } from "./vue-list.js";

const react = createRoot(document.querySelector("#react"));
react.render(
  <StrictMode>
    <ReactList />
  </StrictMode>,
);
const vue = createApp(VueList);
vue.mount("#vue");
const svelte = mount(SvelteList, { target: document.querySelector("#svelte") });

globalThis.unmountAll = () => {
  react.unmount();
  vue.unmount();
  void unmount(svelte);
};
