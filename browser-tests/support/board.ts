// What a user does on the page of the board demo.
import type { Page } from "playwright";

export const column = (page: Page, name: string) => page.getByRole("region", { name });
export const card = (page: Page, name: string, title: string) =>
  column(page, name).getByRole("listitem").filter({ hasText: title });
export const status = (page: Page, text: string) => page.getByRole("status").getByText(text).waitFor();

export async function add(page: Page, title: string) {
  await column(page, "To do").getByLabel("New card").fill(title);
  await page.keyboard.press("Enter");
}

export async function logIn(page: Page, name: string, passcode = "demo") {
  await page.getByLabel("Your name").fill(name);
  await page.getByLabel("Passcode").fill(passcode);
  await page.getByRole("button", { name: "Log in" }).click();
  return page;
}
