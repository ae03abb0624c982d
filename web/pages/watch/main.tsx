import { mount } from "../shared/page";
import { Watch } from "./Watch";

mount(<Watch rope={location.pathname.slice("/watch/".length)} />);
