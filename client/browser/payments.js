// One process, so that these tests share one stack and one browser, and run in turn.
import "./step-up.test.js";
import "./axios.test.js";
