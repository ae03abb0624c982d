import { mount } from "../common/page";
import { App } from "./App";

mount(<App />);
