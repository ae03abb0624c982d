import { mount } from "../common/page";
import { Watch } from "./Watch";

mount(<Watch rope={location.pathname.slice("/watch/".length)} />);
