import { mount } from "../shared/page";
import { App } from "./App";

mount(<App />);
