export { connectForTest, type TestConnection } from "./connect-for-test.js";
